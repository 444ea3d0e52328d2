"""The tests that state the right behaviour where gpucc lacks it. Each must fail until its line is removed."""

KNOWN_FAULTS = {
    "test_loading_a_resident_does_not_count_against_the_timeout": "it counts",
}
