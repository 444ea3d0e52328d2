"""The tests that state the right behaviour where gpucc lacks it. Each must fail until its line is removed."""

_UNCHECKED = "verify=True passes extended precision unchecked, in silence"

KNOWN_FAULTS = {
    "test_a_type_that_cannot_be_verified_warns_and_is_noted[longdouble]": _UNCHECKED,
    "test_a_type_that_cannot_be_verified_warns_and_is_noted[clongdouble]": _UNCHECKED,
    "test_a_stored_out_uses_a_residents_shards_or_says_that_it_does_not": "the shards are ignored in silence",
    "test_loading_a_resident_does_not_count_against_the_timeout": "it counts",
}
