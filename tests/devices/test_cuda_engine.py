"""Whole products on CUDA workers. Tests that take ``gpu`` also run on real hardware."""

import gc
import re
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpucc
from gpucc import Engine, Entangled, PolyDot, SimulatedWorker, Systematic, Worker
from tests.devices.products import NO_SPARE_TASKS

CODES = pytest.mark.parametrize("code", [PolyDot(2, 2), Entangled(2, 2), Systematic(2)], ids=str)


@pytest.fixture
def cupy(gpu):
    import cupy

    return cupy


def operands(rng, m=23, k=18, n=17, dtype="float64"):
    draws = rng.standard_normal((2, m, k)), rng.standard_normal((2, k, n))
    return [(x + 1j * y if np.dtype(dtype).kind == "c" else x).astype(dtype) for x, y in draws]


def assert_product(c, a, b):
    """The entrywise promise."""
    c = c if isinstance(c, np.ndarray) else c.get()
    assert c.dtype == a.dtype
    tolerance = 1e-12 if a.dtype.char in "dD" else 2e-5
    bound = tolerance * np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    assert (abs(c - a.astype(complex) @ b) <= bound).all()


def uniform(workers, code=PolyDot(2, 2), **options):  # noqa: B008
    """An engine in which every worker has to contribute."""
    return Engine(workers, code=code, **{"policy": "uniform", "redundancy": 1, "reinforce": False} | options)


def eventually(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@CODES
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_each_kind_of_array_comes_back_as_it_went_in(gpu, cupy, rng, code, dtype):
    a, b = operands(rng, dtype=dtype)
    with Engine(
        [Worker(gpu), Worker(gpu), SimulatedWorker(gpu, fail_after=0)], code=code, redundancy=1.5
    ) as engine:
        on_device, on_host = engine.matmul(cupy.asarray(a), cupy.asarray(b)), engine.matmul(a, b)
    assert type(on_device) is cupy.ndarray and type(on_host) is np.ndarray
    assert_product(on_device, a, b)
    assert_product(on_host, a, b)


@CODES
@pytest.mark.parametrize("kind", ["null", "ptds", "non_blocking"])
def test_products_are_ordered_on_the_callers_stream(gpu, cupy, rng, code, kind):
    a, b = operands(rng)
    with (
        Engine([Worker(gpu)] * 2, code=code, redundancy=1.5) as engine,
        Engine([Worker(gpu)] * 2, code=code, **NO_SPARE_TASKS) as exact,
        cupy.cuda.Stream(**{kind: True}) as stream,
    ):
        x, y, out = cupy.asarray(a), cupy.asarray(b), cupy.empty((len(a), b.shape[1]))
        x *= 2
        first = exact.matmul(x, y)
        x *= 2
        job = engine.submit(x, y)
        y *= 2
        engine.submit(x, y, out=out).result()
        total = first + job.result() + out
        assert cupy.cuda.get_current_stream() == stream
        assert_product(total / 14, a, b)


def test_a_stream_chosen_with_use_is_followed_and_kept(gpu, cupy, rng):
    a, b = operands(rng)
    stream = cupy.cuda.Stream(non_blocking=True).use()
    try:
        with uniform([Worker(gpu)]) as engine:
            for _ in range(2):
                assert_product(engine.matmul(cupy.asarray(a) * 2, cupy.asarray(b) / 2), a, b)
                assert cupy.cuda.get_current_stream() == stream
    finally:
        cupy.cuda.Stream.null.use()


def test_callers_on_their_own_threads_and_streams_share_an_engine(gpu, cupy, rng):
    def call(pair):
        with cupy.cuda.Stream(non_blocking=True):
            assert_product(engine.matmul(*map(cupy.asarray, pair)), *pair)

    with (
        Engine([Worker(gpu)] * 3, code=PolyDot(1, 2), redundancy=1.5) as engine,
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(call, [operands(rng) for _ in range(12)]))


@CODES
def test_cupy_operands_and_results_never_pass_through_the_host(softgpu, rng, code):
    import cupy

    a, b = operands(rng, 300, 300, 300)
    x, y = cupy.asarray(a), cupy.asarray(b)
    with Engine([Worker("cuda:0")] * 2, code=code, redundancy=1.25, verify=True) as engine:
        engine.matmul(x[:4], y)
        with softgpu.counting() as counts:
            c = engine.matmul(x, y)
    # Only norms, scales, weights and samples cross, and they grow with N, not N².
    assert counts.bytes["to_host"] + counts.bytes["to_device"] < a.nbytes / 8
    assert_product(c, a, b)


@CODES
def test_numpy_operands_cross_once_through_pinned_memory(softgpu, rng, code):
    a, b = operands(rng, 300, 300, 300)
    with Engine([Worker("cuda:0")] * 2, code=code, redundancy=1.25) as engine:
        engine.matmul(a[:4], b)
        with softgpu.counting() as counts:
            assert_product(engine.matmul(a, b), a, b)
    assert counts.bytes["pageable"] == 0
    assert 2 <= counts.bytes["to_device"] / a.nbytes < 2.1
    assert 1 <= counts.bytes["to_host"] / a.nbytes < 1.1


def test_each_worker_has_a_stream_and_each_stage_a_range(softgpu, rng):
    a, b = operands(rng)
    with softgpu.counting() as opening:
        engine = uniform([Worker("cuda:0")] * 3)
        engine.matmul(a, b)
    with engine, softgpu.counting() as counts:
        engine.matmul(a, b)
    products = Counter(gemm.stream for gemm in counts.gemms)
    busy = {stream for stream, count in products.items() if count >= 4}
    assert len(busy) == 3 and busy <= {made.stream for made in opening.streams if not made.blocking}
    stages = {"upload", "scan", "encode", "multiply", "decode", "download"}
    assert {f"gpucc.{stage}" for stage in stages} <= set(counts.ranges)


@CODES
def test_a_product_neither_spins_nor_waits_for_the_whole_device(softgpu, cupy, rng, code):
    a, b = operands(rng)
    x, y = cupy.asarray(a), cupy.asarray(b)
    softgpu.schedule = "lazy"
    with uniform([Worker("cuda:0")] * 2, code, verify=True) as engine:
        engine.matmul(a, b)
        with softgpu.counting() as counts:
            engine.matmul(a, b)
            engine.matmul(x, y)
            engine.submit(x, y).result()
    assert {(wait.name, wait.spins) for wait in counts.waits} == {("cudaEventSynchronize", False)}


def test_launches_are_few_and_do_not_grow_with_the_size(softgpu, rng):
    import cupy

    with uniform([Worker("cuda:0")] * 2, PolyDot(1, 4)) as engine:
        engine.matmul(*map(cupy.asarray, operands(rng)))
        for n in (8, 96, 288):
            x, y = map(cupy.asarray, operands(rng, n, n, n))
            with softgpu.counting() as counts:
                engine.matmul(x, y)
            launches, tasks = (
                counts.launches,
                [gemm for gemm in counts.gemms if gemm.range == "gpucc.multiply"],
            )
            assert (len(tasks), launches["decode"], counts.frees) == (16, 1, [])
            assert launches["encode"] <= 5 and launches["row_norms"] + launches["column_norms"] <= 6
            assert launches.total() + len(counts.copies) <= 4 * 16


@CODES
@pytest.mark.parametrize("where", ["host", 0, 1])
def test_two_gpus_and_the_cpu_work_in_one_engine(two_gpus, cupy, rng, code, where):
    a, b = operands(rng)
    with cupy.cuda.Device(where == 1):
        x, y = (a, b) if where == "host" else (cupy.asarray(a), cupy.asarray(b))
    for names in (two_gpus, (*two_gpus, "cpu")):
        with uniform([Worker(name) for name in names], code) as engine:
            job = engine.submit(x, y)
            c = job.result()
            assert all(job.report.tasks_per_worker)
            assert_product(engine.matmul(x, y), a, b)
        assert type(c) is type(x) and c.device == x.device
        assert cupy.cuda.Device().id == 0
        assert_product(c, a, b)


def test_cupy_operands_can_be_multiplied_by_cpu_workers_alone(gpu, cupy, rng):
    a, b = operands(rng)
    with uniform([Worker("cpu")] * 2) as engine:
        c = engine.matmul(cupy.asarray(a), cupy.asarray(b))
    assert type(c) is cupy.ndarray
    assert_product(c, a, b)


def test_the_default_engine_has_a_worker_on_each_gpu(softgpu, rng):
    a, b = operands(rng)
    with Engine(code=PolyDot(2, 2), policy="uniform") as engine:
        engine.matmul(a, b)
        with softgpu.counting() as counts:
            assert_product(engine.matmul(a, b), a, b)
        assert len(engine.stats().workers) == softgpu.devices
    assert {gemm.device for gemm in counts.gemms} == set(range(softgpu.devices))


def test_simulated_workers_on_one_gpu_share_work_by_speed(gpu, rng):
    a, b = operands(rng, 32, 32, 32)
    task = 2 * 8 * 32 * 8 / 1e9
    workers = [SimulatedWorker(gpu, gflops=task / seconds) for seconds in (0.01, 0.1)]
    with Engine(workers, code=PolyDot(1, 4), redundancy=1) as engine:
        for c in engine.map([(a, b)] * 3):
            assert_product(c, a, b)
        fast, slow = engine.stats().workers
    assert fast.done > slow.done and fast.gflops > slow.gflops


@CODES
def test_purged_tasks_keep_their_buffers_and_spoil_nothing(gpu, cupy, rng, code):
    workers = [Worker(gpu)] * 3 + [SimulatedWorker(gpu, hang_after=1)]
    with Engine(workers, code=code, redundancy=3, policy="uniform") as engine:
        for _ in range(5):
            a, b = operands(rng)
            c = engine.matmul(cupy.asarray(a), cupy.asarray(b))
            # These take the blocks that were just freed, if any were.
            clutter = [cupy.full(x.shape, np.nan) for x in (a, b, c)]
            c *= 2
            assert_product(c / 2, a, b)
            assert all(np.isnan(x.get()).all() for x in clutter)
        stats = engine.stats()
    assert stats.tasks_purged + stats.tasks_wasted > 0


@CODES
def test_a_job_larger_than_device_memory_is_tiled(softgpu, rng, code):
    a, b = operands(rng, 160, 160, 160)
    with uniform([Worker("cuda:0")] * 2, code) as engine:
        softgpu.memory = 2 * a.nbytes
        assert engine.plan(a, b).pieces > 1
        assert_product(engine.matmul(a, b), a, b)


@pytest.mark.parametrize("code", [PolyDot(2, 2), Systematic(2)], ids=str)
@pytest.mark.parametrize("on_device", [False, True])
def test_memory_limit_bounds_the_device_memory_used(softgpu, rng, code, on_device):
    import cupy

    a, b = operands(rng, 192, 192, 192)
    x, y = (cupy.asarray(a), cupy.asarray(b)) if on_device else (a, b)
    with uniform([Worker("cuda:0")] * 2, code, memory_limit=2 * a.nbytes) as engine:
        softgpu.pool.peak.clear()
        assert_product(engine.matmul(x, y), a, b)
    assert softgpu.pool.peak[0] - 3 * a.nbytes * on_device <= 2 * a.nbytes


def test_a_worker_gpu_with_little_room_gets_smaller_tiles(softgpu, two_gpus, rng):
    import cupy

    a, b = operands(rng, 128, 128, 128)
    with uniform([Worker("cuda:0"), Worker("cuda:1")], PolyDot(1, 2)) as engine:
        engine.matmul(a[:4], b)
        with cupy.cuda.Device(1):
            cupy.get_default_memory_pool().set_limit(size=a.nbytes)
        assert_product(engine.matmul(a, b), a, b)
        assert [worker.state for worker in engine.stats().workers] == ["live", "live"]


def test_a_result_that_cannot_fit_is_refused_and_the_engine_goes_on(softgpu, rng):
    import cupy

    softgpu.memory = 1 << 20
    a, b = operands(rng)
    with uniform([Worker("cuda:0")]) as engine:
        with pytest.raises(gpucc.CapacityError, match="cuda:0"):
            engine.matmul(cupy.ones((1000, 2)), cupy.ones((2, 1000)))
        assert_product(engine.matmul(cupy.asarray(a), cupy.asarray(b)), a, b)


@CODES
def test_a_gpu_that_fails_is_dropped_and_the_other_finishes(softgpu, two_gpus, rng, code):
    a, b = operands(rng)
    with uniform([Worker("cuda:0"), Worker("cuda:1")], code, timeout=60) as engine:
        engine.matmul(a, b)
        softgpu.fail(1)
        assert_product(engine.matmul(a, b), a, b)
        assert [worker.state for worker in engine.stats().workers] == ["live", "lost"]


def test_host_operands_survive_the_loss_of_the_gpu_that_encodes(softgpu, two_gpus, rng):
    a, b = operands(rng)
    with uniform([Worker("cuda:0"), Worker("cuda:1")], timeout=60) as engine:
        engine.matmul(a, b)
        softgpu.fail(0)
        assert_product(engine.matmul(a, b), a, b)


def test_a_gpu_is_not_retired_for_reading_from_one_that_fails(softgpu, two_gpus, rng, monkeypatch):
    from gpucc.devices.cuda import transfers

    def from_peer(queue, source, outbound, real=transfers.from_peer):
        if source.device.name == "cuda:0":
            softgpu.fail(0)
        return real(queue, source, outbound)

    a, b = operands(rng)
    with uniform([Worker("cuda:0"), Worker("cuda:1")], timeout=60) as engine:
        monkeypatch.setattr(transfers, "from_peer", from_peer)
        assert_product(engine.matmul(a, b), a, b)
        assert engine.stats().workers[1].state == "live"


def test_the_failure_of_the_only_gpu_is_an_error_of_ours(softgpu, rng):
    a, b = operands(rng)
    with uniform([Worker("cuda:0")], timeout=60) as engine:
        engine.matmul(a, b)
        softgpu.fail(0)
        with pytest.raises(gpucc.GpuccError, match="cuda:0"):
            engine.matmul(a, b)


@CODES
def test_memory_is_flat_over_a_stream_and_all_given_back(softgpu, rng, code):
    import cupy

    a, b = operands(rng)
    workers = [
        Worker("cuda:0"),
        Worker(f"cuda:{softgpu.devices - 1}"),
        SimulatedWorker("cuda:0", hang_after=2),
    ]
    gc.disable()  # device memory must come back by reference counting alone
    try:
        with Engine(workers, code=code, redundancy=1.5) as engine:
            held = []
            for _ in range(8):
                engine.matmul(cupy.asarray(a), cupy.asarray(b))
                held.append(len(softgpu.pool.live))
            with engine.resident(cupy.asarray(a)) as resident:
                assert_product(resident @ cupy.asarray(b), a, b)
        assert max(held) <= 8 * code.threshold + 20
        eventually(lambda: not softgpu.pool.live and not softgpu.pinned_bytes())
    finally:
        gc.enable()


def test_subnormal_float32_entries_survive_cupys_flush_to_zero(gpu, cupy):
    a, b = np.full((4, 4), 2.0**-140, "f"), np.full((4, 4), 2.0**100, "f")
    with uniform([Worker(gpu)]) as engine:
        assert_array_equal(engine.matmul(cupy.asarray(a), cupy.asarray(b)).get(), a @ b)
        assert_array_equal(engine.matmul(a, b), a @ b)


@CODES
def test_the_promise_survives_products_added_in_one_running_sum(softgpu, cupy, code):
    a, b = np.full((12, 8192), 0.7, "f"), np.full((8192, 12), 0.9, "f")  # each step rounds the same way
    with pytest.raises(AssertionError):
        assert_product(cupy.asarray(a) @ cupy.asarray(b), a, b)
    with uniform([Worker("cuda:0")], code) as engine:
        assert_product(engine.matmul(a, b), a, b)


def test_the_example_in_the_manual_runs(gpu):
    manual = (Path(__file__).parents[2] / "docs/cuda.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert_array_equal(names["c"].get(), np.full((512, 512), 256, "f"), strict=True)
