from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucc.codes.parity import Parity, Recovery


def recoveries(width, count):
    parities = [Parity(tuple(range(width)), count, row) for row in range(count)]
    for lost in range(1, count + 1):
        for missing in combinations(range(width), lost):
            for chosen in combinations(parities, lost):
                yield Recovery(missing, chosen)


@pytest.mark.parametrize(("width", "count"), [(2, 1), (16, 1), (2, 2), (3, 2), (8, 2), (7, 3), (4, 4)])
def test_any_parities_restore_as_many_stripes_within_the_stated_gain(rng, width, count):
    stripes = rng.standard_normal((width, 5))
    for recovery in recoveries(width, count):
        inverse, weights, amplification, gain = recovery.solve()
        sums = np.stack([parity.weights @ stripes for parity in recovery.parities])
        found = inverse @ (sums - weights @ stripes[list(recovery.known)])
        assert_allclose(found, stripes[list(recovery.missing)], atol=gain * 1e-15 * abs(stripes).max())
        assert 1 <= amplification <= gain < 1e4


def test_one_parity_amplifies_noise_as_a_plain_sum_does():
    recovery = Recovery((3,), (Parity(tuple(range(9)), 1, 0),))
    assert recovery.solve().amplification == pytest.approx(np.sqrt(9 + 8))
