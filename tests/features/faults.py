"""The tests that state the right behaviour where gpucc lacks it. Each must fail until its line is removed."""

KNOWN_FAULTS = {
    "test_a_stored_out_uses_a_residents_shards_or_says_that_it_does_not": "the shards are ignored in silence",
    "test_loading_a_resident_does_not_count_against_the_timeout": "it counts",
}
