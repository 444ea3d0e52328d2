"""How many streams an engine makes, which go first, what a product is charged, and what Nsight sees."""

import numpy as np

from gpucc import Engine, PolyDot, Worker
from gpucc.devices import get_device
from gpucc.devices.cuda.streams import Step


def run_a_job(gpu, rng, workers):
    a, b = rng.standard_normal((2, 48, 48), np.float32)
    with Engine([Worker(gpu)] * workers, code=PolyDot(1, 4), policy="uniform") as engine:
        engine.matmul(a, b)


def test_six_workers_make_eight_streams(gpu, rng, monkeypatch):
    cuda, made = get_device(gpu).xp.cuda, []
    create = cuda.Stream.__init__
    monkeypatch.setattr(cuda.Stream, "__init__", lambda *a, **k: (made.append(1), create(*a, **k))[1])
    run_a_job(gpu, rng, workers=6)
    assert len(made) == 8


def test_the_masters_work_has_a_higher_priority_than_the_products(gpu, rng, monkeypatch):
    get_device(gpu)
    step, priorities = Step.__init__, {}

    def noting(self, queue, label, *arguments):
        priorities.setdefault(label, set()).add(queue.stream.priority)
        step(self, queue, label, *arguments)

    monkeypatch.setattr(Step, "__init__", noting)
    run_a_job(gpu, rng, workers=2)
    assert max(priorities["scan"] | priorities["encode"] | priorities["decode"]) < max(priorities["multiply"])


def test_every_stage_has_a_range_and_each_is_closed(gpu, rng, monkeypatch):
    nvtx, pushed, popped = get_device(gpu).xp.cuda.nvtx, [], []
    monkeypatch.setattr(nvtx, "RangePush", pushed.append)
    monkeypatch.setattr(nvtx, "RangePop", lambda: popped.append(1))
    run_a_job(gpu, rng, workers=1)
    stages = "upload", "scan", "encode", "multiply", "decode", "download"
    assert {f"gpucc.{stage}" for stage in stages} <= set(pushed) and len(popped) == len(pushed)


def test_the_driver_sees_products_on_shares_and_coding_at_a_higher_priority(softgpu, rng):
    a, b = rng.standard_normal((2, 48, 48), np.float32)
    workers = [Worker("cuda:0", share=share) for share in (0.5, 0.25)]
    with softgpu.counting() as counts, Engine(workers, code=PolyDot(1, 4), policy="uniform") as engine:
        engine.matmul(a, b)
    products = [gemm for gemm in counts.gemms if gemm.range == "gpucc.multiply"]
    coding = [kernel for kernel in counts.kernels if kernel.name in ("encode", "decode")]
    assert {gemm.multiprocessors for gemm in products} == {52, 24}
    assert max(kernel.priority for kernel in coding) < min(gemm.priority for gemm in products)
