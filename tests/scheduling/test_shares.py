from collections import Counter

import pytest

from gpucc.scheduling.shares import Apportioner


@pytest.mark.parametrize("renewed", [False, True])
def test_remainders_carry_over_so_that_small_shares_are_met_in_the_long_run(renewed):
    shares, total = {0: 0.83, 1: 0.15, 2: 0.02, 3: 0.0}, Counter()
    apportioner = Apportioner(shares)
    for _ in range(500):
        counts = apportioner.take(4)
        assert sum(counts.values()) == 4
        total.update(counts)
        if renewed:
            apportioner = Apportioner(shares, apportioner.owed())
    assert [total[worker] for worker in shares] == pytest.approx([1660, 300, 40, 0], abs=1)
