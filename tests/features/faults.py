"""The tests that state the right behaviour where gpucc lacks it. Each must fail until its line is removed."""

_OUT_IS_WRITTEN = "a product in the caller's thread writes its finished pieces into out before it fails"
_OVERRUNS = "a product in the caller's thread outlasts timeout in silence"
_UNCHECKED = "verify=True passes extended precision unchecked, in silence"

KNOWN_FAULTS = {
    "test_a_type_that_cannot_be_verified_warns_and_is_noted[longdouble]": _UNCHECKED,
    "test_a_type_that_cannot_be_verified_warns_and_is_noted[clongdouble]": _UNCHECKED,
    "test_a_stored_out_uses_a_residents_shards_or_says_that_it_does_not": "the shards are ignored in silence",
    "test_loading_a_resident_does_not_count_against_the_timeout": "it counts",
    "test_a_reproducible_stack_is_cut_along_the_stack_to_fit": "the whole stack is one tile",
    "test_a_long_integer_dot_product_takes_few_tasks": "each span and limb is a job of its own",
    "test_a_failed_product_leaves_out_as_promised[direct]": _OUT_IS_WRITTEN,
    "test_a_failed_product_leaves_out_as_promised[Strassen]": _OUT_IS_WRITTEN,
    "test_a_product_that_is_not_interrupted_says_that_it_was_late[direct]": _OVERRUNS,
    "test_a_product_that_is_not_interrupted_says_that_it_was_late[Strassen]": _OVERRUNS,
    "test_cancelling_stops_the_arithmetic[direct]": "a cancelled direct product still takes all its pieces",
}
