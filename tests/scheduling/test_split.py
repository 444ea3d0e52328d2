import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from gpucc import GpuccError, optimal_split


def delay(shares, mean, second, rate, transfer):
    """The share-weighted Pollaczek-Khinchin response time, written without the paper's a and r."""
    waiting = rate * shares * second / (2 * (1 - rate * shares * mean))
    return shares @ (waiting + mean + transfer)


def theorem_2(mean, rate, floor):
    """The p fastest workers get r − √(r/η), with √η = Σ√r / (Σr + (P−p)·floor − 1), the rest the floor."""
    r, shares = 1 / (rate * mean), np.full(mean.size, float(floor))
    for p in range(r.size, 0, -1):
        top = r[fastest := np.argsort(-r)[:p]]
        above = top - np.sqrt(top) * (top.sum() + (r.size - p) * floor - 1) / np.sqrt(top).sum()
        if above[-1] > floor:
            shares[fastest] = above
            break
    return shares


def pool(seed):
    rng = np.random.default_rng(seed)
    mean = rng.uniform(0.2, 5, rng.integers(2, 10))
    return rng, mean, rng.uniform(0.1, 0.9) * (1 / mean).sum()


@pytest.mark.parametrize("floors", [False, True])
@pytest.mark.parametrize("transfers", [False, True])
@pytest.mark.parametrize("case", range(10))
def test_agrees_with_a_generic_convex_solver(case, transfers, floors):
    rng, mean, rate = pool(case)
    second = mean**2 * rng.uniform(1, 4, mean.size)
    transfer = rng.uniform(0, 3, mean.size) * transfers
    capacity = 1 / (rate * mean)
    floor = 0.8 * min(capacity.min(), 1 / mean.size) * floors
    solved = minimize(
        delay,
        floor + (capacity - floor) * (1 - mean.size * floor) / (capacity - floor).sum(),
        (mean, second, rate, transfer),
        method="SLSQP",
        jac="3-point",
        bounds=[(floor, 0.999 * limit) for limit in capacity],
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert solved.status in (0, 8)  # converged, or left with no descent that it can resolve
    shares = optimal_split(mean, second, rate, transfer_time=transfer, floor=floor)
    np.testing.assert_allclose(shares, solved.x, atol=1e-5)
    assert delay(shares, mean, second, rate, transfer) == pytest.approx(solved.fun, rel=1e-6)


@pytest.mark.parametrize("floored", [0.0, 0.5, 0.95])
@pytest.mark.parametrize("case", range(10))
def test_theorem_1_its_corollary_and_theorem_2_agree_for_exponential_times(case, floored):
    _, mean, rate = pool(case)
    floor = floored * min(1 / (rate * mean.max()), 1 / mean.size)
    closed_form = theorem_2(mean, rate, floor)
    corollary = optimal_split(mean, 2 * mean**2, rate, floor=floor)
    fast_links = optimal_split(mean, 2 * mean**2, rate, transfer_time=1e-9 * mean[::-1], floor=floor)
    np.testing.assert_allclose(corollary, closed_form, atol=1e-12)
    np.testing.assert_allclose(fast_links, closed_form, atol=1e-7)


@settings(max_examples=150)
@given(
    workers=st.lists(
        st.tuples(st.floats(-4, 4), st.floats(1, 100), st.floats(0, 10)), min_size=1, max_size=30
    ),
    utilisation=st.floats(1e-9, 1 - 1e-6),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_any_pool_gets_stable_shares_that_sum_to_one_in_any_unit_of_time(workers, utilisation, unit):
    exponent, spread, link = np.array(workers).T
    mean = 10**exponent * unit
    rate = utilisation * (1 / mean).sum()
    shares = optimal_split(mean, spread * mean**2, rate, transfer_time=link * mean)
    assert shares.sum() == pytest.approx(1, abs=1e-9)
    assert (shares >= 0).all()
    assert (shares * rate * mean < 1).all()


def test_light_load_goes_to_the_fastest_and_saturation_shares_by_speed():
    mean = np.array([2.0, 1.0, 4.0])
    np.testing.assert_allclose(optimal_split(mean, mean**2, 1e-9), [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(optimal_split(mean, mean**2, 1.75 - 1e-7), [2 / 7, 4 / 7, 1 / 7], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": 1.5}, "pool is unstable.* 1.5"),
        ({"arrival_rate": 0}, "arrival_rate"),
        ({"arrival_rate": np.nan}, "arrival_rate"),
        ({"mean": []}, "one time for each worker"),
        ({"mean": [1, -2]}, r"mean\[1\] = -2"),
        ({"mean": ["fast", "slow"]}, "real numbers"),
        ({"second_moment": [2, 3]}, r"second_moment\[1\] = 3"),
        ({"second_moment": [2, 8, 9]}, "second_moment has shape"),
        ({"transfer_time": -1}, "transfer_time"),
        ({"floor": 0.6}, "floors add up to 1.2"),
        ({"floor": 0.45, "arrival_rate": 1.2}, "worker 1 is unstable"),
    ],
)
def test_a_bad_argument_or_a_failed_condition_is_named(change, message):
    with pytest.raises(GpuccError, match=message):
        optimal_split(**{"mean": [1, 2], "second_moment": [2, 8], "arrival_rate": 1.0} | change)
