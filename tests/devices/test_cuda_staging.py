"""Host operands cross to a GPU in blocks while products run, and C comes back in tiles."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import Engine, PolyDot, SimulatedWorker, Systematic, Uncoded, Worker
from gpucc.devices import CPU, get_device
from gpucc.devices.cuda import transfers
from gpucc.devices.cuda.lane import CudaLane
from gpucc.methods.coded import planner
from gpucc.methods.coded.staging import Upload
from gpucc.workers.streams import StreamExecutor
from tests.devices.cards import H100, model
from tests.devices.products import assert_promise, exact_engine, gaussian


def test_the_first_product_is_queued_after_two_blocks_and_each_byte_crosses_once(softgpu, rng):
    softgpu.gflops = 0.1  # so that the tasks are too long to go in runs
    a, b = gaussian(rng, 128, 128, 128, "float64")
    with exact_engine([Worker("cuda:0")], Systematic(4)) as engine:
        engine.matmul(a, b)
        with softgpu.counting() as counts:
            c = engine.matmul(a, b)
    first = counts.calls.index(counts.gemms[0])
    assert [call.bytes for call in counts.calls[:first] if call.kind == "copy"] == [a.nbytes // 4] * 2
    assert (counts.bytes["to_device"], counts.bytes["to_host"]) == (a.nbytes + b.nbytes, c.nbytes)
    assert counts.bytes["pageable"] == 0
    assert not {copy.stream for copy in counts.copies} & {gemm.stream for gemm in counts.gemms}
    assert_promise(c, a, b)


def test_finished_tiles_come_back_before_the_last_is_begun(gpu, rng, monkeypatch):
    a, b = gaussian(rng, 60, 30, 45, "float64")
    download, multiply, back, started = transfers.download, CudaLane.multiply_run, threading.Semaphore(0), []

    def downloading(*arguments):
        try:
            return download(*arguments)
        finally:
            back.release()

    def multiplying(*arguments):
        started.append(None)
        if len(started) == 9:  # the worker has reported all but the one before it
            assert all(back.acquire(timeout=60) for _ in range(7))
        return multiply(*arguments)

    monkeypatch.setattr(StreamExecutor, "queue_seconds", 0.0)  # as if the tasks were long
    with exact_engine([Worker(gpu)], Uncoded(3)) as engine:
        engine.matmul(a, b)
        monkeypatch.setattr(transfers, "download", downloading)
        monkeypatch.setattr(CudaLane, "multiply_run", multiplying)
        assert_promise(engine.matmul(a, b), a, b)
    assert len(started) == 9


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(37, 19, 23), (3, 40, 2), (50, 7, 1), (1, 9, 50)], ids=str)
def test_ragged_blocks_in_several_chunks_arrive_whole(gpu, rng, monkeypatch, shape, order):
    monkeypatch.setattr(transfers, "CHUNK_BYTES", 128)
    a, b = (np.asarray(x, order=order) for x in gaussian(rng, *shape, "complex64"))
    stacks = np.stack([a, 2 * a]), np.stack([b, -b])
    with exact_engine([Worker(gpu)] * 2, Systematic(4)) as engine:
        assert_promise(engine.matmul(a, b), a, b)
        assert_promise(engine.matmul(*stacks)[1], 2 * a, -b)


@pytest.mark.parametrize("axis", [1, 2])
def test_a_late_parity_sends_only_the_blocks_that_are_missing(softgpu, rng, axis):
    x, device = rng.standard_normal((2, 9, 9)), get_device("cuda:0")
    upload = Upload(CPU.adopt(x), device.lane(), axis, 3)
    with softgpu.counting() as counts:
        second, whole = upload.block(1), upload.whole()
    assert counts.bytes["to_device"] == x.nbytes
    assert_array_equal(device.download(whole), x)
    assert_array_equal(device.download(second), x.take([3, 4, 5], axis))


def test_a_stalled_workers_tiles_are_made_up_for(gpu, rng):
    a, b = map(np.triu, gaussian(rng, 48, 48, 48, "float64"))
    with Engine(
        [Worker(gpu), SimulatedWorker(gpu, hang_after=2)], code=Systematic(4), redundancy=1
    ) as engine:
        for _ in range(2):
            assert_promise(engine.matmul(a, b), a, b)


def test_a_wrong_tile_that_has_already_come_back_is_replaced(gpu, rng):
    a, b = gaussian(rng, 24, 24, 24, "float64")
    workers = [SimulatedWorker(gpu, corrupt_after=0), SimulatedWorker(gpu, gflops=2e-4)]
    with exact_engine(workers, Systematic(2), verify=True) as engine:
        job = engine.submit(a, b)
        assert_promise(job.result(), a, b)
    assert job.report.set_aside == (0,)


@pytest.mark.parametrize("code", ["auto", Systematic(2), PolyDot(1, 2)], ids=str)
def test_each_operand_and_the_result_may_be_larger_than_the_card(softgpu, rng, code):
    a, b = gaussian(rng, 256, 256, 256, "float64")
    with Engine([SimulatedWorker("cuda:0")] * 2, code=code) as engine:
        engine.matmul(a[:64], b[:, :64])
        softgpu.memory = 3 * a.nbytes // 4
        with softgpu.counting() as counts:
            c = engine.matmul(a, b)
    assert sum(gemm.m * gemm.n * gemm.k for gemm in counts.gemms) >= 256**3
    assert_promise(c, a, b)


def test_one_worker_is_given_enough_tiles_for_large_copies_to_overlap_them(gpu, rng, monkeypatch):
    model(monkeypatch, H100, host_gflops=10)
    a, b = gaussian(rng, 1024, 1024, 1024)
    with Engine([Worker(gpu)]) as engine:
        assert engine.plan(a, b).code.threshold == 1
    monkeypatch.setattr(planner, "_WORTH_OVERLAPPING", a.nbytes)
    with Engine([Worker(gpu)]) as engine:
        assert engine.plan(a, b).code.threshold >= 8
