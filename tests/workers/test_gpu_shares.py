"""``Worker(share=)``: what a share gets, what is refused, and that it is given back."""

import ctypes
import gc
import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpucc import DeviceError, Engine, PolyDot, SettingError, SimulatedWorker, Worker
from gpucc.devices import get_device
from gpucc.devices.cuda import green
from gpucc.workers.base import open_worker
from tests.devices.shares import age_the_driver, card_of
from tests.engine.tools import eventually

WHERE = r"""
extern "C" __global__ void where(unsigned* found) {
    unsigned id;
    asm volatile("mov.u32 %0, %%smid;" : "=r"(id));
    found[blockIdx.x] = id;
}
"""


def multiprocessors_used(executor, blocks):
    device = executor.device
    with device.activate(), executor._lane.compute.stream:
        found = device.xp.empty(blocks, np.uint32)
        device.xp.RawKernel(WHERE, "where")((blocks,), (1,), (found,))
        return set(found.get().tolist())


def sizes(engine):
    return [int(re.fullmatch(r"cuda:0 \((\d+) of \d+ SMs\)", w.name)[1]) for w in engine.stats().workers]


def test_shares_run_on_disjoint_multiprocessors_of_the_reported_number(gpu):
    card, shares = card_of(gpu, groups=4), (0.5, 0.25, 0.25)
    executors = [open_worker(Worker(gpu, share=share)) for share in shares]
    try:
        used = [multiprocessors_used(executor, 16 * card.total) for executor in executors]
    finally:
        for executor in executors:
            executor.close()
    assert len(set.union(*used)) == sum(map(len, used))
    assert [f"{gpu} ({len(ids)} of {card.total} SMs)" for ids in used] == [e.name for e in executors]


def test_a_share_is_rounded_down_to_whole_groups_and_is_at_least_one(gpu):
    card = card_of(gpu, groups=4)
    shares = [2.9 / card.groups, 1e-6]
    with Engine([Worker(gpu, share=share) for share in shares]) as engine:
        assert sizes(engine) == [2 * card.group_size, card.group_size]
        assert f"({card.group_size} of {card.total} SMs)" in repr(engine)


@pytest.mark.parametrize(
    ("capability", "total", "expected"), [(80, 108, [52, 24, 24]), (90, 132, [64, 32, 32])]
)
def test_groups_follow_the_architecture(softgpu, capability, total, expected):
    softgpu.capability, softgpu.multiprocessors = capability, total
    with Engine([Worker("cuda:0", share=share) for share in (0.5, 0.25, 0.25)]) as engine:
        assert sizes(engine) == expected


def test_workers_with_shares_multiply_and_cublas_is_told_their_sizes(gpu, rng, monkeypatch):
    card_of(gpu, groups=4)
    monkeypatch.setattr(get_device(gpu), "_idle_handles", {})  # which earlier lanes have aimed
    a, b = rng.standard_normal((2, 48, 48))
    aim, targets = green.aim_cublas, []
    monkeypatch.setattr(green, "aim_cublas", lambda handle, n: (targets.append(n), aim(handle, n)))
    workers = [Worker(gpu, share=0.75), SimulatedWorker(gpu, share=0.25)]
    with Engine(workers, code=PolyDot(1, 2), policy="uniform") as engine:
        for _ in range(3):
            assert_allclose(engine.matmul(a, b), a @ b, atol=1e-11)
        assert set(targets) == set(sizes(engine))


def test_a_product_for_workers_is_not_taken_on_the_whole_gpu(gpu):
    card_of(gpu)
    xp = get_device(gpu).xp
    a = xp.broadcast_to(xp.arange(2048, dtype="float32"), (2048, 2048))
    with Engine([Worker(gpu)] * 2) as whole, Engine([Worker(gpu, share=0.5)] * 2) as halves:
        assert whole.plan(a, a).code is None and halves.plan(a, a).code is not None


@pytest.mark.parametrize("share", [0, -0.5, 1.5, 25, float("nan"), "0.25", True])
def test_a_share_must_be_a_fraction(share):
    with pytest.raises(SettingError, match=re.escape(f"share={share!r} is out of range") + ".*such as 0.25"):
        Worker("cpu", share=share)


@pytest.mark.parametrize("kind", [Worker, SimulatedWorker])
def test_a_cpu_has_no_shares(kind):
    with pytest.raises(SettingError, match=r"share=0.25 divides a GPU.*on cpu; leave it out"):
        kind("cpu", share=0.25)


def test_shares_may_not_add_up_to_more_than_the_gpu(gpu):
    card_of(gpu)
    with pytest.raises(SettingError, match=r"add up to 1.25 \(0.75 \+ 0.5\); make them"):
        Engine([Worker(gpu, share=0.75), Worker(gpu), Worker(gpu, share=0.5)])


def test_each_gpu_has_shares_of_its_own(two_gpus):
    cards = [card_of(name, groups=1) for name in ("cuda:0", "cuda:1")]
    with Engine([Worker("cuda:0", share=1), Worker("cuda:1", share=1)]) as engine:
        names = [worker.name for worker in engine.stats().workers]
    assert names == [f"cuda:{index} ({card.describe(1)})" for index, card in enumerate(cards)]


def test_an_engine_that_does_not_fit_holds_nothing(gpu):
    card = card_of(gpu)
    with pytest.raises(SettingError, match=r"share=0.001 of cuda:0 .* left 0 of .*fewer or smaller") as kept:
        Engine([Worker(gpu, share=0.001)] * (card.groups + 1))
    with Engine([Worker(gpu, share=1)]) as engine:
        assert kept.traceback and sizes(engine) == [card.groups * card.group_size]


@pytest.mark.parametrize("used", [False, True])
def test_closing_gives_a_share_back_and_destroys_its_context(gpu, used, monkeypatch):
    card_of(gpu)
    gc.collect()
    destroy, destroyed = green._destroy, []
    monkeypatch.setattr(green, "_destroy", lambda *what: (destroy(*what), destroyed.append(what)))
    worker, a = Worker(gpu, share=1), np.eye(8)
    with Engine([worker], code=PolyDot(1, 2)) as first:
        if used:
            first.matmul(a, a)
        with pytest.raises(SettingError, match="close any other engine"):
            Engine([worker])
    with Engine([worker], code=PolyDot(1, 2)) as second:
        assert_allclose(second.matmul(a, a), a, atol=1e-12)
    del first, second
    get_device(gpu).drain()

    def both_destroyed():
        gc.collect()
        return len(destroyed) == 2

    eventually(both_destroyed)


def test_a_hung_workers_share_is_given_back_too(gpu):
    card_of(gpu)
    a = np.eye(8)
    for _ in range(2):
        workers = [SimulatedWorker(gpu, share=0.5, hang_after=0), Worker(gpu, share=0.5)]
        with Engine(workers, code=PolyDot(1, 2)) as engine:
            assert_allclose(engine.matmul(a, a), a, atol=1e-12)


def test_reproducible_bits_cannot_be_had_on_shares(gpu):
    card_of(gpu)
    with pytest.raises(SettingError, match=r"reproducible.*share=0.5.*leave out share="):
        Engine([Worker(gpu, share=0.5)], accuracy="reproducible")


def test_an_old_driver_is_told_the_version_needed(gpu, monkeypatch):
    age_the_driver(gpu, monkeypatch)
    with pytest.raises(DeviceError, match=r"CUDA 12.5 or later, and this one is for 12.4; update it"):
        Worker(gpu, share=0.5)


def test_the_resource_record_has_the_layout_of_nvidias_header(gpu):
    from cuda.pathfinder import find_nvidia_header_directory

    source = f"""
        #include <cuda.h>
        #include <stddef.h>
        static_assert(sizeof(CUdevResource) == {ctypes.sizeof(green.Resource)});
        static_assert(offsetof(CUdevResource, sm.smCount) == {green.Resource.count.offset});
        static_assert(CU_DEV_RESOURCE_TYPE_SM == {green._SM_RESOURCE});
        static_assert(CU_GREEN_CTX_DEFAULT_STREAM == {green._DEFAULT_STREAM});
        static_assert(CU_STREAM_NON_BLOCKING == {green._NON_BLOCKING});
    """
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    command = ["g++", "-fsyntax-only", "-I", find_nvidia_header_directory("cudart"), "-x", "c++", "-"]
    compiled = subprocess.run(command, input=source, text=True, capture_output=True)
    assert compiled.returncode == 0, compiled.stderr
