"""Each thing that makes a product leave its first plan, as a user sees it."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpucc
from tests.features.arithmetic import SHAPE, assert_both_bounds, gaussian
from tests.features.methods import METHODS, finished, simulated
from tests.workers.clusters import eventually

EVERY_METHOD = pytest.mark.parametrize("method", METHODS, indirect=True)
STRASSEN = pytest.mark.parametrize("method", ["Strassen"], indirect=True)
ON_WORKERS = pytest.mark.parametrize("method", ["coded", "Strassen code", "resident"], indirect=True)


def after_ordinary_operands(method, rng, a, b):
    """The product and its report, on an engine that takes Gaussian operands of that shape by the method."""
    with method.engine() as engine, np.errstate(all="ignore"):
        method.multiply(engine, *gaussian(rng, (*a.shape, b.shape[1]), a.dtype))
        return finished(engine.submit(*method.arguments(engine, a, b)))


def with_nan_and_infinity(rng, shape=SHAPE):
    a, b = gaussian(rng, shape)
    a[3, 5], a[8, 2], b[7, 4] = np.nan, np.inf, -np.inf
    return a, b


def assert_special_values_as_numpys(c, a, b):
    with np.errstate(all="ignore"):
        expected = a @ b
    special = ~np.isfinite(expected)
    assert_array_equal(c[special], expected[special])
    rows, columns = np.isfinite(a).all(axis=1), np.isfinite(b).all(axis=0)
    assert_both_bounds(c[rows][:, columns], a[rows], b[:, columns])


def with_equal_entries(rng, shape):
    """Every step of each sum rounds the same way, so that float32 would miss the normwise bound."""
    m, k, n = shape
    a, b = np.repeat(rng.uniform(1, 2, (m, 1)), k, axis=1), np.repeat(rng.uniform(1, 2, (1, n)), k, axis=0)
    return a.astype(np.float32), b.astype(np.float32)


def notes(report):
    return " ".join(report.notes)


@EVERY_METHOD
def test_nan_and_infinity_appear_where_numpy_has_them(method, rng):
    a, b = with_nan_and_infinity(rng)
    c, report = after_ordinary_operands(method, rng, a, b)
    assert_special_values_as_numpys(c, a, b)
    assert "Strassen" not in notes(report)


@EVERY_METHOD
def test_lines_near_the_ends_of_the_range_keep_both_bounds(method, rng):
    a, b = gaussian(rng)
    a[3] *= 1e305
    a[8] *= 1e-300
    c, report = after_ordinary_operands(method, rng, a, b)
    assert_both_bounds(c, a, b)
    assert "Strassen" not in notes(report)


@ON_WORKERS
def test_equal_entries_in_single_precision_are_summed_in_double(method, rng):
    a, b = with_equal_entries(rng, (24, 6000, 8))
    with method.engine() as engine:
        c, report = finished(engine.submit(*method.arguments(engine, a, b)))
    assert_both_bounds(c, a, b)
    assert "float64" in notes(report)


@ON_WORKERS
def test_single_precision_that_rounds_worse_than_foreseen_is_taken_again_in_double(method, gemms, rng):
    a, b = map(abs, gaussian(rng, (24, 4000, 8), np.float32))

    def round_badly(c):
        if c.dtype == np.float32:
            c *= np.float32(1 + 1e-4)  # within the worst case for so long a sum, so no worker is to blame

    with method.engine() as engine:
        arguments = method.arguments(engine, a, b)
        assert engine.plan(*arguments).dtype == np.float32
        gemms.fault = round_badly
        c, report = finished(engine.submit(*arguments))
    assert_both_bounds(c, a, b)
    assert "float64" in notes(report) and report.set_aside == ()


def test_a_result_that_overflows_its_narrow_type_is_settled_by_plain_tiles(rng):
    a, b = (rng.integers(1, 9, shape).astype(np.float16) for shape in [(16, 12), (12, 16)])
    a[3] = 60_000
    with gpucc.Engine(simulated(), code=gpucc.PolyDot(2, 2)) as engine, np.errstate(over="ignore"):
        c, report = finished(engine.submit(a, b))
        expected = (a.astype(float) @ b.astype(float)).astype(np.float16)
    assert_array_equal(c, expected, strict=True)
    assert np.isinf(c[3]).all() and "plain tiles" in notes(report)


UNSUITED = {
    "triangular": lambda a, b: (np.triu(a, 128), np.tril(b, -32) * (np.arange(256) < 160)[:, None]),
    "whole numbers": lambda a, b: (np.rint(1000 * a), np.rint(1000 * b)),
    "equal entries": lambda a, b: (np.repeat(a[:, :1], 256, axis=1), np.repeat(b[:1], 256, axis=0)),
}


@STRASSEN
@pytest.mark.parametrize("kind", UNSUITED)
def test_operands_unsuited_to_strassens_algorithm_go_to_blas(method, rng, kind):
    a, b = UNSUITED[kind](*gaussian(rng))
    c, report = after_ordinary_operands(method, rng, a, b)
    assert_both_bounds(c, a, b)
    assert report.code is None and "Strassen" not in notes(report)


@STRASSEN
def test_strassens_result_is_dropped_if_its_sample_is_wrong(method, gemms, rng):
    a, b = gaussian(rng)

    def round_badly(c):
        if c.size < len(a) * b.shape[1] and c.ndim == 2:  # a block product, and not the whole
            c *= 1 + 1e-6

    with method.engine() as engine:
        assert method.is_planned(engine.plan(a, b))
        gemms.fault = round_badly
        c, report = finished(engine.submit(a, b))
    assert_both_bounds(c, a, b)
    assert "was taken with" not in notes(report)


@pytest.mark.parametrize("method", ["direct", "coded"], indirect=True)
def test_a_product_that_runs_out_of_memory_is_taken_again_in_smaller_pieces(method, gemms, rng):
    a, b = method.large_operands(rng)
    refused = []

    def refuse_the_largest(c):
        if c.size >= min(refused, default=0):
            refused.append(c.size)
            raise MemoryError

    with method.engine(memory_limit=2 * method.tight) as engine:
        assert method.is_planned(engine.plan(a, b))
        gemms.fault = refuse_the_largest
        c, _ = finished(engine.submit(a, b))
    assert refused
    assert_both_bounds(c, a, b)


def test_a_product_that_always_runs_out_of_memory_raises_and_the_engine_goes_on(gemms, rng):
    a, b = gaussian(rng)

    def refuse(_):
        raise MemoryError

    with gpucc.Engine(simulated(), code=gpucc.PolyDot(2, 2)) as engine:
        gemms.fault = refuse
        with pytest.raises(gpucc.CapacityError, match="memory"):
            engine.matmul(a, b)
        gemms.reset()
        assert_both_bounds(engine.matmul(a, b), a, b)


def test_a_reproducible_resident_keeps_its_bits_when_too_many_workers_are_lost(gemms, rng):
    a, b = gaussian(rng, (1200, 32, 8))
    with gpucc.Engine(simulated(), accuracy="reproducible") as engine, engine.resident(a, survive=0) as w:
        healthy, failed = w @ b, []

        def fail_once(_):
            if not failed:
                failed.append(True)
                raise ArithmeticError

        gemms.fault = fail_once
        assert (w @ b).tobytes() == healthy.tobytes()
    assert failed
    assert_both_bounds(healthy, a, b)


def test_the_caller_multiplies_if_no_thread_can_start(monkeypatch, rng):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    a, b = gaussian(rng)
    with gpucc.Engine(simulated(), code=gpucc.PolyDot(2, 2)) as engine, monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        assert_both_bounds(engine.matmul(a, b), a, b)
        assert engine.stats().tasks_done == 0


def test_a_gpu_that_begins_before_it_has_seen_the_operands_still_gets_them_right(gpu, rng):
    import cupy

    special, equal = with_nan_and_infinity(rng, (12, 10, 8)), with_equal_entries(rng, (4, 1500, 4))
    with gpucc.Engine([gpucc.Worker(gpu)], code=gpucc.PolyDot(1, 2)) as engine:
        assert_special_values_as_numpys(finished(engine.submit(*map(cupy.asarray, special)))[0], *special)
        c, report = finished(engine.submit(*map(cupy.asarray, equal)))
    assert_both_bounds(c, *equal)
    assert "float64" in notes(report)


def test_host_operands_outlast_the_gpu_that_encodes_them(softgpu, two_gpus, rng):
    a, b = gaussian(rng, (12, 10, 8))
    with gpucc.Engine([gpucc.Worker(gpu) for gpu in two_gpus], code=gpucc.PolyDot(1, 2)) as engine:
        assert_both_bounds(engine.matmul(a, b), a, b)
        # A spare task that is still out would read its shards from the failed card.
        eventually(lambda: not any(worker.queued for worker in engine.stats().workers))
        softgpu.fail(0)
        assert_both_bounds(engine.matmul(a, b), a, b)


def test_a_resident_that_the_workers_cannot_hold_is_refused_before_anything_is_sent(softgpu, gpu):
    softgpu.memory = 16 << 20
    huge = np.broadcast_to(np.arange(2000) / 3, (2000, 2000))
    with gpucc.Engine([gpucc.SimulatedWorker(gpu)]) as engine:
        with pytest.raises(gpucc.CapacityError, match="room"):
            engine.resident(huge, copy=False)
        assert engine.stats().workers[0].bytes_sent == 0
