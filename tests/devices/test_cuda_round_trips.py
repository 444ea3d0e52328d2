"""What a job asks of the host: waits, allocations and compilations."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import PolyDot, SimulatedWorker, Systematic, Worker
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.lane import CudaLane
from tests.devices.products import assert_promise, exact_engine, gaussian, on_gpu

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])


def by_a_worker(call):
    return call.thread.startswith("gpucc-worker")


@DTYPES
@pytest.mark.parametrize("as_job", [False, True])
def test_a_warm_polydot_job_takes_two_round_trips_and_allocates_and_compiles_nothing(
    softgpu, rng, dtype, as_job
):
    softgpu.schedule = "lazy"  # no work is done until the host waits for it, so no wait is spared
    a, b = gaussian(rng, 128, 128, 128, dtype)
    x, y = on_gpu(a, b)
    with exact_engine([Worker("cuda:0")] * 2, PolyDot(1, 4)) as engine:

        def multiply():
            return engine.submit(x, y).result() if as_job else engine.matmul(x, y)

        for _ in range(3):
            multiply()
            deadline = time.monotonic() + 60
            while len(softgpu.pool.live) > 2:  # other threads let go of a job's arrays a moment after it ends
                assert time.monotonic() < deadline
                time.sleep(0.001)
        with softgpu.counting() as counts:
            c = multiply()
    assert_promise(c, a, b)
    # The workers wait for their products during the first, as the next test shows.
    assert counts.round_trips(lambda wait: not by_a_worker(wait)) <= 2
    assert not counts.allocations and not counts.module_loads
    assert (
        counts.launches["gemm"] == 16 and len(counts.kernels) <= 11 + 2 * as_job
    )  # a job copies its operands


def test_the_products_wait_for_nothing_that_the_host_reads(gpu, rng, monkeypatch):
    """The caller's first wait is held until all 16 have been queued. One more wait ends the job."""
    a, b = gaussian(rng, 128, 128, 128)
    x, y = on_gpu(a, b)
    caller, queued, story = threading.current_thread(), threading.Semaphore(0), []
    wait_for, multiply, decode = CudaContext.wait_for, CudaLane.multiply_run, CudaLane.decode

    def waiting(device, mark, *then):
        if threading.current_thread() is caller and mark and not mark.is_passed():
            story.append("wait")
        return wait_for(device, mark, *then)

    def held(device, mark, *then):
        if threading.current_thread() is caller:
            assert all(queued.acquire(timeout=60) for _ in range(16))
            monkeypatch.setattr(CudaContext, "wait_for", waiting)
        return wait_for(device, mark, *then)

    def multiplying(lane, run):
        try:
            return multiply(lane, run)
        finally:
            queued.release(len(run))

    def decoding(*arguments):
        story.append("decode")
        decode(*arguments)

    with exact_engine([Worker(gpu)] * 2, PolyDot(1, 4)) as engine:
        engine.matmul(x, y)
        monkeypatch.setattr(CudaContext, "wait_for", held)
        monkeypatch.setattr(CudaLane, "multiply_run", multiplying)
        monkeypatch.setattr(CudaLane, "decode", decoding)
        c = engine.matmul(x, y)
    assert story[story.index("decode") :] in (["decode"], ["decode", "wait"])
    assert_promise(c, a, b)


@DTYPES
def test_a_first_job_needs_only_the_kernels_of_the_self_check(softgpu, rng, dtype):
    x, y = on_gpu(*gaussian(rng, 40, 400, 40, dtype))
    for code in PolyDot(2, 2), Systematic(2):
        with exact_engine([Worker("cuda:0")] * 2, code) as engine, softgpu.counting() as counts:
            engine.matmul(x, y)
        assert counts.launches["gemm"] >= 4
        assert not [name for name in counts.launches if name.startswith("cupy")]


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8"])
def test_no_worker_compiles_even_to_lie_or_to_encode_a_parity(softgpu, rng, dtype):
    a, b = (9 * x for x in gaussian(rng, 24, 24, 24))
    workers = [Worker("cuda:0"), SimulatedWorker("cuda:0", corrupt_after=0), SimulatedWorker("cuda:0")]
    engine = exact_engine(workers, Systematic(3), verify=True, redundancy=1.5)
    with engine, softgpu.counting() as counts:
        engine.matmul(a.astype(dtype), b.astype(dtype))
    assert not any(map(by_a_worker, counts.module_loads))
    # CuPy compiles its own kernels at their first use, which an earlier test may have made.
    launched = {kernel.name for kernel in counts.kernels if by_a_worker(kernel)}
    assert "copy_window" in launched and not [name for name in launched if name.startswith("cupy")]


def test_lines_of_equal_entries_are_found_in_time_and_the_product_is_taken_again(gpu):
    a, b = np.full((12, 4096), 0.7, "f"), np.full((4096, 12), 0.9, "f")
    with exact_engine([Worker(gpu)] * 2, PolyDot(1, 2)) as engine:
        assert engine.plan(*on_gpu(a, b)).dtype == np.float64
        job = engine.submit(*on_gpu(a, b))
        assert_promise(job.result(), a, b)
    assert job.report.notes == ("it ran in float64 for accuracy",)


@pytest.mark.parametrize("code", [PolyDot(1, 2), Systematic(2)], ids=str)
def test_a_column_that_is_special_only_beside_a_is_not_encoded_with_the_devices_scales(gpu, rng, code):
    a, b = gaussian(rng, 16, 16, 16)
    a[5] *= np.float32(2.0**-60)
    b[:, [2, 13]] *= np.float32(2.0**-50)
    workers = [SimulatedWorker(gpu, hang_after=0), Worker(gpu), Worker(gpu)]  # so a parity must stand in
    with exact_engine(workers, code, redundancy=3, verify=True) as engine:
        job = engine.submit(*on_gpu(a, b))
        assert_promise(job.result(), a, b)
    assert not job.report.set_aside and not job.report.notes


def test_whole_operands_still_give_a_whole_product(gpu, rng):
    a, b = rng.integers(-9, 10, (2, 20, 20)).astype("f")
    with exact_engine([Worker(gpu)] * 2, PolyDot(2, 2)) as engine:
        assert_array_equal(engine.matmul(*on_gpu(a, b)).get(), a @ b, strict=True)
        a[-1, -1] = 0.25
        assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
