"""What a warm product costs the host, in counts, which are the same on every machine."""

import sys
import threading
import time
from collections import Counter
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucc
from gpucc import Engine, PolyDot, Systematic, Uncoded, Worker
from gpucc.devices import get_device
from gpucc.devices.cuda.timing import Stopwatch
from gpucc.verify.scaling import Lines
from tests.devices.products import assert_promise, exact_engine, gaussian, on_gpu


class Calls:
    """Counts Python's calls in this thread, and in all that start from now on, while it is entered."""

    def __init__(self):
        self.count, self._on = 0, False

    def note(self, frame, event, argument):
        if self._on and event == "call":
            self.count += 1

    def fewest(self, call, tries):
        """A busy machine can only add to a job's calls, with alarms and shorter runs."""
        counts = []
        for _ in range(tries):
            self.count, self._on = 0, True
            sys.setprofile(self.note)
            try:
                call()
            finally:
                sys.setprofile(None)
            time.sleep(0.005)  # for the threads that tidy up after a job
            self._on = False
            counts.append(self.count)
        return min(counts)


@pytest.fixture
def calls(gpu):
    """The software GPU's own hook on CuPy's pool is in Python too, so it is taken off."""
    import cupy

    counter, hooks = Calls(), cupy.cuda.memory_hook.get_memory_hooks()
    own, profile = dict(hooks), threading.getprofile()
    hooks.clear()
    threading.setprofile(counter.note)
    yield counter
    threading.setprofile(profile)
    hooks.update(own)


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "complex64"])
@pytest.mark.parametrize(
    "shapes", [((8, 6), (6, 4)), ((6,), (6, 4)), ((3, 8, 6), (3, 6, 4)), ((3, 8, 6), (6, 4))], ids=str
)
def test_a_direct_product_takes_25_calls_at_most(gpu, calls, rng, dtype, shapes):
    a, b = (rng.integers(-9, 10, shape).astype(dtype) for shape in shapes)
    x, y = on_gpu(a, b)
    with Engine([Worker(gpu)]) as engine:
        assert calls.fewest(partial(gpucc.matmul, x, y, engine=engine), tries=2) <= 25
        np.testing.assert_array_equal(engine.matmul(x, y).get(), a @ b, strict=True)


@pytest.mark.parametrize(
    ("code", "k"), [(partial(PolyDot, 1), 64), (partial(PolyDot, 1), 400), (Systematic, 400)]
)
def test_a_job_takes_500_calls_and_each_task_40_at_most(softgpu, calls, rng, code, k):
    softgpu.gflops, softgpu.schedule = 1e4, "lazy"  # a card's speed, and the longest way through
    softgpu.busy_clock = 1  # or this host's speed would decide how many runs the tasks are cut in
    a, b = gaussian(rng, 32, k, 32)
    counts = {}
    for side in 4, 8:
        with Engine([Worker("cuda:0")] * 4, code=code(side), redundancy=1) as engine:
            multiply = partial(engine.matmul, *on_gpu(a, b))
            assert_promise(multiply(), a, b)
            counts[side**2] = calls.fewest(multiply, tries=40)
    each = (counts[64] - counts[16]) / 48
    assert each <= 40 and counts[16] - 16 * each <= 500, counts


@pytest.mark.parametrize("code", [PolyDot(1, 4), Systematic(4)], ids=str)
@pytest.mark.parametrize("where", ["device", "host"])
def test_a_warm_job_makes_no_event_or_handle(gpu, rng, monkeypatch, code, where):
    cuda, made = get_device(gpu).xp.cuda, []
    a, b = gaussian(rng, 48, 48, 48)
    pair = on_gpu(a, b) if where == "device" else (a, b)
    with exact_engine([Worker(gpu)] * 4, code) as engine:
        for _ in range(3):
            engine.submit(*pair).result()
        event, create = cuda.Event.__init__, cuda.cublas.create
        monkeypatch.setattr(cuda.Event, "__init__", lambda *x, **y: (made.append(x), event(*x, **y))[1])
        monkeypatch.setattr(cuda.cublas, "create", lambda: (made.append("handle"), create())[1])
        for _ in range(5):
            assert_promise(engine.matmul(*pair), a, b)
            assert_promise(engine.submit(*pair).result(), a, b)
    assert not made


def test_the_host_reads_17_bytes_a_line_and_sends_none(softgpu, rng, monkeypatch):
    """Two norms, and what the survey found. It neither sorts samples nor works out scales or angles."""
    for name in "down", "up", "angles", "special":
        monkeypatch.setattr(Lines, name, property(lambda lines, name=name: pytest.fail(name)))
    moved = []
    for lines in 64, 192:
        a, b = gaussian(rng, lines, 40, lines)
        pair = on_gpu(a, b)
        with exact_engine([Worker("cuda:0")], PolyDot(1, 2)) as engine:
            engine.matmul(*pair)
            with softgpu.counting() as counts:
                c = engine.matmul(*pair)
        assert_promise(c, a, b)
        moved.append(counts.bytes)
    assert moved[1] - moved[0] == {"to_host": 128 * (2 * 16 + 1)}


def test_one_thread_queues_all_products_and_the_workers_own_only_wait(softgpu, rng):
    a, b = gaussian(rng, 48, 48, 48)
    pair, softgpu.schedule = on_gpu(a, b), "lazy"
    with exact_engine([Worker("cuda:0")] * 4, PolyDot(1, 4)) as engine:
        engine.matmul(*pair)
        with softgpu.counting() as counts:
            c = engine.matmul(*pair)
    assert_promise(c, a, b)
    assert {gemm.thread for gemm in counts.gemms} == {"gpucc-enqueuer"}
    assert sorted(Counter(gemm.stream for gemm in counts.gemms).values()) == [4] * 4
    by_workers = [call for call in counts.calls if call.thread.startswith("gpucc-worker")]
    by_workers = [call for call in by_workers if call.kind != "selection"]
    assert {(call.kind, call.spins) for call in by_workers} == {("wait", False)}


def test_long_tasks_are_queued_two_at_a_time_so_the_spare_ones_are_purged(softgpu, rng):
    a, b = gaussian(rng, 32, 32, 32)
    softgpu.gflops = 2 * 16 * 32 * 16 / 5e-3 / 1e9
    with exact_engine([Worker("cuda:0")], PolyDot(1, 2), redundancy=4) as engine:
        engine.matmul(*on_gpu(a, b))
        with softgpu.counting() as counts:
            assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
    assert 4 <= len(counts.gemms) <= 4 + 2


def test_tasks_in_runs_are_timed_one_by_one(softgpu, rng):
    """Shares of 2 : 1, whose tasks take 40 and 80 µs."""
    a, b = gaussian(rng, 32, 32, 32)
    softgpu.busy_clock = 1
    softgpu.multiprocessors, flops = 96, 2 * 4 * 32 * 4
    softgpu.gflops = flops / 20e-6 / 1e9
    workers = [Worker("cuda:0", share=share) for share in (0.5, 0.25)]
    with exact_engine(workers, Uncoded(8), policy="optimal") as engine:
        jobs = [engine.submit(*on_gpu(a, b)) for _ in range(12)]
        for job in jobs:
            assert_promise(job.result(), a, b)
        speeds = [worker.gflops for worker in engine.stats().workers]
    assert_allclose(speeds, [softgpu.gflops / 2, softgpu.gflops / 4], rtol=0.01)


def test_a_gap_that_the_host_has_caused_counts_as_the_least_of_its_size():
    watch = Stopwatch(SimpleNamespace(get_elapsed_time=lambda a, b: 1e3 * (b - a), Event=Mock()), Calls())
    ended, queued = [0, 1, 10, 14], [0, 0.1, 9, 9.1]  # the host paused in the second, and not in the third
    assert_allclose(watch.read(ended, queued, [64] * 3), [1, 1, 4], rtol=0.03)


def test_products_of_one_signature_read_their_own_operands_on_the_current_stream(gpu, rng):
    xp, host = get_device(gpu).xp, rng.integers(-9, 10, (6, 9, 9)).astype("f")
    views = [
        lambda x: (x[0], x[1]),
        lambda x: (x[2], x[3]),
        lambda x: (x[0].T, x[1]),
        lambda x: (x[0], x[0].T),
        lambda x: (x[1], x[0].T),
        lambda x: (x[0, 1:, ::2], x[1, :5, 1:]),
        lambda x: (x[0, ::-1], x[1]),
        lambda x: (x[0], x[1:]),
        lambda x: (x[:2, None], x[None, 2:]),
        lambda x: (x[:3].transpose(1, 0, 2), x[3:].transpose(1, 2, 0)),
        lambda x: (x[0, 0], x[1, :, 0]),
        lambda x: (x[0, :0], x[1]),
        lambda x: (x[0, :, :0], x[1, :0]),
    ]
    with Engine([Worker(gpu)]) as engine, xp.cuda.Stream(non_blocking=True):
        for factor in 1, 2:
            there = xp.asarray(host) * factor
            for view in views:
                found, expected = engine.matmul(*view(there)), np.matmul(*view(host * factor))
                np.testing.assert_array_equal(found.get(), expected, strict=True)
                assert found.flags.c_contiguous == expected.flags.c_contiguous
        with pytest.raises(ValueError, match="mismatch in its core dimension"):
            engine.matmul(there[0], there[1, :5])
    with pytest.raises(gpucc.GpuccError, match="closed"):
        engine.matmul(there[0], there[1])
