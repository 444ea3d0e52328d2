import numpy as np
import pytest

from gpucc import AccuracyError
from gpucc.benchmark import checker, interleave, operands, spread_of
from gpucc.benchmark.dropin import _exact_checker
from gpucc.benchmark.workload import Workload


def test_contenders_take_turns_in_reversing_order_and_warmups_are_not_timed():
    calls = []

    def timer(call):
        calls.append(call())
        return None, float(len(calls))

    timings = interleave({"a": lambda: "a", "b": lambda: "b"}, rounds=3, check=None, timer=timer)
    assert "".join(calls) == "ba" + "ab" + "ba" + "ab"
    assert (timings["a"].seconds, timings["b"].seconds) == ([3, 6, 7], [4, 5, 8])
    assert timings["a"].median == 6


def test_a_wrong_answer_in_any_round_stops_the_run_and_names_its_author():
    a, b = operands(16)
    answers = iter([a @ b, a @ b, b @ a])
    with pytest.raises(AccuracyError, match=r"^rival: .*relative error"):
        interleave({"ours": lambda: a @ b, "rival": lambda: next(answers)}, rounds=2, check=checker(a, b))


def test_spread_is_the_interquartile_range_over_the_median():
    assert spread_of([1, 8, 10, 13, 1000]) == 0.5
    assert spread_of([3]) is None


@pytest.mark.parametrize(("dtype", "size"), [("float64", 1e-13), ("float32", 1e-5)])
def test_the_check_estimates_the_relative_frobenius_error(dtype, size, rng):
    a, b = operands(40, 30, 50, dtype=dtype)
    exact = a.astype(float) @ b.astype(float)
    c = (exact * (1 + size * rng.standard_normal(exact.shape))).astype(dtype)
    assert checker(a, b)(c) == pytest.approx(
        np.linalg.norm(c - exact) / np.linalg.norm(exact), rel=0.3, abs=0
    )


@pytest.mark.parametrize("fault", [1e-8, np.nan, np.inf])
def test_the_check_catches_one_wrong_entry(fault):
    a, b = operands(32)
    c = a @ b
    c[17, 5] += fault
    with pytest.raises(AccuracyError):
        checker(a, b)(c)


def test_the_check_refuses_a_shape_that_would_broadcast():
    a, b = operands(8)
    with pytest.raises(AccuracyError, match="shape"):
        checker(a, b)((a @ b)[:1])


@pytest.mark.parametrize("bit", [0, 31, 63])
def test_the_integer_check_catches_one_flipped_bit(bit, rng):
    a, b = rng.integers(-(2**63), 2**63, (2, 12, 12))
    c, check = a @ b, _exact_checker(a, b)
    assert check(c) == 0
    c.view(np.uint64)[3, 4] ^= np.uint64(1 << bit)
    with pytest.raises(AccuracyError):
        check(c)


@pytest.mark.parametrize("manner", [Workload.stream, Workload.singly])
def test_a_workload_catches_a_stale_answer(manner):
    work = Workload(8)

    class Stale:
        def matmul(self, a, b):
            return np.matmul(*work.pairs[0])

        def map(self, pairs):
            return (self.matmul(*pair) for pair in pairs)

    assert manner(work, Stale(), 1).error < 1e-14
    with pytest.raises(AccuracyError):
        manner(work, Stale(), 2)
