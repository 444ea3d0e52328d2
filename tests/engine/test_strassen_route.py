"""Direct products by Strassen's algorithm. A very slow BLAS is assumed, so that small ones gain."""

import mmap
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import gpucc
from gpucc import Engine, JobTimeoutError, Worker, threads
from gpucc.core.shapes import Shape
from gpucc.devices import cpu_memory, cpu_threads
from gpucc.devices.cpu_memory import Scratch
from gpucc.frontend import default, session
from gpucc.methods.strassen import model as planning
from gpucc.methods.strassen import planner, recursion
from gpucc.methods.strassen.model import Recursion, Speeds
from gpucc.methods.strassen.recursion import Multiplier, Scaling
from tests.engine.structures import STRUCTURES, assert_both_promises, errors, operands, rectified
from tests.engine.tools import DTYPES, gaussian


@pytest.fixture(autouse=True)
def small_products_gain(monkeypatch):
    monkeypatch.setattr(planning, "LEAST_REAL", 16)
    monkeypatch.setattr(planning, "LEAST_COMPLEX", 16)
    monkeypatch.setattr(planner.StrassenPlanner, "speeds", lambda *_: Speeds(2, 1e3, 1e15))
    monkeypatch.setattr(cpu_threads, "_BYTES_PER_THREAD", 4096)
    monkeypatch.setattr(cpu_threads, "_BAND_BYTES", 1024)
    monkeypatch.setattr(cpu_memory, "_SMALLEST_POOLED", 1024)
    for module in default, session:
        monkeypatch.setattr(module, "SMALL_ENTRIES", 0)


@pytest.fixture
def engine():
    with Engine([Worker("cpu")]) as engine:
        yield engine


@pytest.fixture
def taken(monkeypatch):
    """The plan of each matrix that the algorithm was given."""
    plans, multiply = [], Multiplier.multiply
    monkeypatch.setattr(Multiplier, "multiply", lambda m, *x: (plans.append(m._plan), multiply(m, *x))[1])
    return plans


@st.composite
def recursions(draw):
    levels = draw(st.integers(0, 3))
    three_real = draw(st.booleans()) or not levels
    return Recursion(levels, three_real, draw(st.integers(1, 9)), draw(st.integers(0, levels)))


@settings(max_examples=150)
@given(
    recursions(), st.tuples(*[st.integers(8, 50)] * 3), st.tuples(*[st.sampled_from("CF")] * 2), st.booleans()
)
def test_every_schedule_is_exact_on_small_integers(way, shape, orders, scaled):
    (m, k, n), rng = shape, np.random.default_rng(shape)
    a, b = (
        np.array(rng.integers(-99, 99, (*size, 2)) @ [1, 1j if way.three_real else 0.0], order=order)
        for size, order in zip([(m, k), (k, n)], orders, strict=True)
    )
    rows, columns = (2.0 ** rng.integers(-4, 4, size) for size in (m, n))
    c = np.full((m, n), np.nan, a.dtype)
    Multiplier(way, Scratch(), lambda: None).multiply(
        a, b, c, Scaling(rows, 1 / rows, columns, 1 / columns) if scaled else None
    )
    assert np.array_equal(c, a @ b)


@settings(max_examples=40)
@given(recursions())
def test_the_planned_memory_covers_what_is_allocated(way):
    class Counting(Scratch):
        def empty(self, shape, dtype):
            sizes.append(np.prod(shape) * dtype.itemsize)
            return np.empty(shape, dtype)

    sizes, dtype = [], np.dtype(complex if way.three_real else float)
    a, b = np.ones((64, 32), dtype), np.ones((32, 96), dtype)
    Multiplier(way, Counting(), lambda: None).multiply(a, b, np.empty((64, 96), dtype), None)
    assert 0 < sum(sizes) <= way.workspace(Shape(1, 64, 32, 96), dtype)


@pytest.mark.parametrize(("dtype", "levels"), [("d", 3), ("f", 2), ("D", 3), ("F", 1)])
def test_the_plain_function_takes_as_many_levels_as_the_precision_allows(rng, taken, dtype, levels):
    a, b = gaussian(rng, 203, 301, 197, dtype)
    assert_both_promises(gpucc.matmul(a, b), a, b)
    assert [way[:2] for way in taken] == [(levels, dtype in "FD")]


def test_the_plan_and_the_report_tell_of_it(engine, rng):
    a, b = gaussian(rng, 200, 300, 200)
    plan, job = engine.plan(a, b), engine.submit(a, b)
    assert errors(job.result(), a, b)[1] <= job.report.error_estimate <= 1e-12
    assert plan.direct and "3 levels of Strassen's" in plan.note and plan.note in job.report.notes[0]
    assert 0 < plan.memory <= a.nbytes + b.nbytes + job.result().nbytes


@pytest.mark.parametrize("misled", [False, True])
def test_both_promises_hold_on_hard_operands_even_if_the_samples_mislead(engine, monkeypatch, taken, misled):
    if misled:
        monkeypatch.setattr(planner, "overlap", lambda a, b: 1.0)

    @settings(max_examples=120)
    @given(st.sampled_from(STRUCTURES), st.sampled_from(DTYPES), st.tuples(*[st.integers(16, 150)] * 3))
    def test(structure, dtype, shape):
        a, b = operands(structure, np.random.default_rng(shape), *shape, dtype)
        assert_both_promises(engine.matmul(a, b), a, b)

    test()
    assert len(taken) > (60 if misled else 20)


@pytest.mark.parametrize("dtype", DTYPES)
def test_lines_of_any_size_and_zero_lines(engine, rng, taken, dtype):
    a, b = gaussian(rng, 101, 300, 90, dtype)
    a *= 10.0 ** rng.uniform(-8, 8, (101, 1))
    b *= 10.0 ** rng.uniform(-8, 8, 90)
    a[3], b[:, 77] = 0, 0
    c = engine.matmul(a, b)
    assert_both_promises(c, a, b)
    assert len(taken) == 1 and not np.signbit(c[3].real).any()


def test_a_few_sparse_lines_among_dense_ones_are_recomputed(engine, rng):
    a, b = (abs(x) for x in gaussian(rng, 240, 300, 240))
    a[1, 150:], b[:150, 2] = 0, 0
    job = engine.submit(a, b)
    assert job.result()[1, 2] == 0 < job.report.recomputed < 100


def test_rectified_operands_are_certified_by_a_sample(engine, rng, taken):
    a, b = operands(rectified, rng, 120, 900, 120)
    assert_both_promises(engine.matmul(a, b), a, b)
    assert len(taken) == 1


def with_a_nan(a, b):
    a[70, 5] = np.nan
    return a, b


def with_an_infinity(a, b):
    b[5, 70] = -np.inf
    return a, b


LEFT_TO_BLAS = {
    "NaN": with_a_nan,
    "infinity": with_an_infinity,
    "overflow": lambda a, b: (a * 1e154, b * 1e154),
    "underflow": lambda a, b: (a * 1e-160, b * 1e-160),
    "triangular": lambda a, b: (np.tril(a), np.tril(b)),
    "sparse": lambda a, b: (a * (abs(b) > 1.5), b * (abs(a) > 1.5)),
    "counts": lambda a, b: (np.rint(1e6 * a), np.rint(1e6 * b)),
    "constant": lambda a, b: (0 * a + 0.1, 0 * b + 0.3),
    "thin": lambda a, b: (a[:8], b),
}


@pytest.mark.parametrize("case", LEFT_TO_BLAS)
def test_these_get_the_bits_and_warnings_of_numpy(engine, rng, taken, case):
    a, b = LEFT_TO_BLAS[case](*gaussian(rng, 200, 200, 200))
    outcomes = []
    for matmul in np.matmul, engine.matmul:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcomes.append((matmul(a, b).tobytes(), [str(warning.message) for warning in caught]))
    assert outcomes[0] == outcomes[1] and not taken


def test_three_real_products_lose_no_term_to_underflow(engine, rng, taken):
    a, b = rng.uniform(1, 2, (2, 200, 200, 2)) @ [1e-6, 1e-6j]
    units = np.logspace(-22, 22, 200)
    a, b = (a * units).astype("F"), (b / units[:, None]).astype("F")
    assert_both_promises(engine.matmul(a, b), a, b)
    assert [way[:2] for way in taken] == [(0, True)]


def test_runs_of_equal_entries_are_left_to_blas_in_single_precision(engine, rng, taken):
    a, b = np.repeat(rng.uniform(1, 2, (64, 1)), 1024, axis=1), rng.uniform(1, 2, (1024, 64))
    b[:, 5] = np.repeat(rng.uniform(1, 2, 16), 64)
    engine.matmul(a.astype("f"), b.astype("f"))
    assert not taken


def test_a_gram_matrix_overflows_as_in_numpy(engine, rng):
    x = rng.standard_normal((200, 200), "f")
    x[3] *= 1e20
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        engine.matmul(x, x.T)


def test_whole_numbers_anywhere_in_a_batch_stay_exact(engine, rng):
    (a, b), counts = rng.standard_normal((2, 2, 200, 200)), rng.integers(10**6, size=(2, 200, 200))
    a[1], b[1] = 6 * counts
    assert np.array_equal(engine.matmul(a, b)[1], 36 * counts[0] @ counts[1])


def test_tiny_imaginary_parts_keep_their_digits(engine, rng, taken):
    """As in differentiation by a complex step."""
    (a, b), (da, _) = gaussian(rng, 100, 300, 100), gaussian(rng, 100, 300, 100)
    derivative = engine.matmul(a + 1e-30j * da, b + 0j).imag / 1e-30
    assert abs(derivative - da @ b).max() < 1e-10
    assert [way.three_real for way in taken] == [False]


@pytest.mark.parametrize("dtype", ["f", "D"])
def test_a_gram_matrix_takes_it_above_the_diagonal_and_is_symmetric(engine, rng, taken, dtype):
    x, _ = gaussian(rng, 301, 280, 1, dtype)
    for a, b in (x, x.T), (x.T, x):
        c = engine.matmul(a, b)
        assert_both_promises(c, a, b)
        assert np.array_equal(c, c.T)
    assert len(taken) == 2


def test_numpys_rules_hold(engine, rng, taken):
    a, b = rng.standard_normal((2, 3, 130, 260))
    b = b.mT
    calls = [
        ((a, b), {}),
        ((a[0], b), {"order": "F"}),
        ((a, b[0].astype("f")), {}),
        ((a[:, ::-1, ::2], b[:, ::2].astype(">f8")), {}),
        ((a.mT, b), {"axes": [(2, 1), (1, 2), (0, 1)]}),
    ]
    for pair, options in calls:
        taken.clear()
        c, expected = engine.matmul(*pair, **options), np.matmul(*pair, **options)
        assert taken and (c.dtype, c.strides) == (expected.dtype, expected.strides), options
        np.testing.assert_allclose(c, expected, atol=1e-10)
    with pytest.raises(ValueError, match="mismatch"):
        engine.matmul(a, a)


def test_out_may_be_an_operand(engine, rng, taken):
    a, b = gaussian(rng, 260, 260, 260)
    before = a.copy()
    assert engine.matmul(a, b, out=a) is a and taken
    assert_both_promises(a, before, b)


def test_it_stays_within_the_memory_limit(rng):
    a, b = gaussian(rng, 256, 256, 256)
    notes = []
    for limit in a.nbytes // 2, a.nbytes, 3 * a.nbytes:
        with Engine([Worker("cpu")], memory_limit=limit) as engine:
            plan = engine.plan(a, b)
            assert plan.memory <= limit
            assert_both_promises(engine.matmul(a, b), a, b)
            notes.append("Strassen" in plan.note)
    assert notes == [False, True, True]


@pytest.mark.parametrize("fault", [0, 1e-6, np.nan])
def test_verify_checks_it_and_a_wrong_product_is_taken_again(rng, monkeypatch, fault):
    def faulty(self, a, b, c, scaling, multiply=Multiplier.multiply):
        multiply(self, a, b, c, scaling)
        c[17, 4] += fault

    monkeypatch.setattr(Multiplier, "multiply", faulty)
    a, b = gaussian(rng, 300, 260, 300)
    with Engine([Worker("cpu")], verify=True) as engine:
        job = engine.submit(a, b)
        assert_both_promises(job.result(), a, b)
    assert job.report.verified and (job.report.code is None) == (fault == 0)


def test_a_checked_product_keeps_its_timeout(rng):
    with Engine([Worker("cpu")], verify=True, timeout=1e-9) as engine, pytest.raises(JobTimeoutError):
        engine.matmul(*gaussian(rng, 260, 260, 260))


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_stops_every_thread_and_leaves_all_as_it_was(engine, rng, monkeypatch, error):
    def interrupted(*arguments, combine=recursion._combine):
        calls.append(threading.current_thread())
        if len(calls) > 20 and threading.current_thread() is caller:
            raise error
        combine(*arguments)

    (a, b), out, calls = gaussian(rng, 260, 260, 260), np.zeros((260, 260)), []
    caller, blas = threading.current_thread(), threadpool_info()
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(recursion, "_combine", interrupted)
        engine.matmul(a, b, out)
    assert {thread for thread in calls if thread.is_alive()} == {caller}
    assert not out.any() and threadpool_info() == blas
    assert_both_promises(engine.matmul(a, b), a, b)


def test_it_needs_no_threads(engine, rng, monkeypatch, taken):
    def refuse(*_):
        raise threads.NoThreads

    monkeypatch.setattr(threads, "start", refuse)
    a, b = gaussian(rng, 130, 260, 130)
    assert_both_promises(engine.matmul(a, b), a, b)
    assert taken


def test_products_at_once_share_no_memory(engine, rng):
    pairs = [gaussian(rng, 130, 260, 130) for _ in range(12)]
    for c, (a, b) in zip(engine.map(pairs), pairs, strict=True):
        np.testing.assert_allclose(c, a @ b, atol=1e-10)


@pytest.mark.skipif(not hasattr(mmap, "MADV_FREE"), reason="nothing is kept on this system")
def test_only_the_last_products_memory_is_kept_and_until_closing(engine, rng):
    for n in 400, 200, 200:
        engine.matmul(*(pair := gaussian(rng, n, n, n)))
        (kept,) = Scratch._kept
        assert 0 < sum(map(len, kept)) <= engine.plan(*pair).memory
    engine.close()
    assert not Scratch._kept


def test_a_first_call_loads_no_compiler_and_times_nothing_unless_it_is_long():
    script = """if 1:
        import sys, numpy as np, gpucc
        from gpucc.devices import cpu_speeds, cuda
        from gpucc.methods.strassen import planner
        a, b = np.random.default_rng(0).standard_normal((2, 1024, 2048), "f").view("F")
        gpucc.matmul(a, b)
        assert cuda._has_driver() or "cupy" not in sys.modules
        assert not cpu_speeds._bandwidths
        planner._WORTH_TIMING, cpu_speeds.product_rate = 0, lambda dtype: 1e6
        c = gpucc.matmul(a, b)
        assert 0 < abs(c - a @ b).max() < 1e-2 and "numba" not in sys.modules
    """
    subprocess.run(
        [sys.executable, "-c", script], check=True, env={**os.environ, "CUDA_VISIBLE_DEVICES": "-1"}
    )
