"""gpucc touches a GPU only when it is wanted, and does without one that nobody has named."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpucc
from gpucc import CapacityError, DeviceError, Engine, PolyDot, SimulatedWorker, Systematic, Worker
from gpucc.devices import get_device
from tests.devices.cards import H100, as_if_large, model
from tests.devices.products import assert_promise, gaussian, on_gpu


@pytest.fixture
def worth_a_gpu(monkeypatch):
    model(monkeypatch, H100._replace(host_gb=1e9), host_gflops=1e-3)
    as_if_large(monkeypatch)


@pytest.fixture
def fill(softgpu):
    """Leaves no room in a GPU's pool."""
    import cupy

    def limit(index, size=1):
        with cupy.cuda.Device(index):
            cupy.get_default_memory_pool().set_limit(size=size)

    yield limit
    for index in range(softgpu.devices):
        limit(index, 0)


def test_small_products_of_host_arrays_ask_nothing_of_any_card(softgpu, rng, monkeypatch):
    monkeypatch.setattr("gpucc.frontend.default._default", None)
    with softgpu.counting() as counts, Engine() as engine:
        for n, dtype in (2, "d"), (100, "f"), (100, "i8"), (30, "D"):
            a = rng.integers(-9, 10, (n, n)).astype(dtype)
            for c in gpucc.matmul(a, a), engine.matmul(a, a), engine.submit(a, a).result():
                assert_array_equal(c, a @ a, strict=True)
        assert [worker.name for worker in engine.stats().workers] == [
            f"cuda:{i}" for i in range(softgpu.devices)
        ]
    assert not counts.calls


def test_a_direct_product_on_one_gpu_leaves_the_other_alone(softgpu, two_gpus, rng):
    a, b = gaussian(rng, 40, 40, 40)
    with softgpu.counting() as counts, Engine() as engine:
        assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
    assert {call.device for call in counts.calls} == {0}


@pytest.mark.parametrize("where", ["device", "host"])
def test_no_thread_of_an_engine_on_gpu_1_selects_gpu_0(softgpu, two_gpus, rng, where):
    import cupy

    a, b = gaussian(rng, 24, 24, 24)
    with cupy.cuda.Device(1), softgpu.counting() as counts:
        workers = [Worker("cuda:1"), SimulatedWorker("cuda:1"), Worker("cpu")]
        with Engine(workers, code=PolyDot(1, 3), policy="uniform") as engine:
            x, y = on_gpu(a, b) if where == "device" else (a, b)
            assert_promise(engine.submit(x, y).result(), a, b)
            with engine.resident(x) as w:
                assert_promise(w @ y, a, b)
    assert counts.selections and not {call.thread for call in counts.selections if call.device == 0}


@pytest.mark.parametrize("trouble", ["full", "failed"])
@pytest.mark.parametrize("code", ["auto", Systematic(2)], ids=str)
def test_the_cpu_stands_in_for_a_gpu_that_nobody_named(softgpu, rng, worth_a_gpu, fill, trouble, code):
    a, b = gaussian(rng, 128, 128, 128)
    with Engine(code=code) as engine:
        job = engine.submit(a, b)
        assert_promise(job.result(), a, b)
        assert job.report.code is not None
        for index in range(softgpu.devices):
            (softgpu.fail if trouble == "failed" else fill)(index)
        for _ in range(2):
            job = engine.submit(a, b)
            assert_promise(job.result(), a, b)
            assert "taken directly" in " ".join(job.report.notes)


def test_a_card_that_is_full_from_the_start_is_refused_only_by_name(softgpu, rng, monkeypatch):
    as_if_large(monkeypatch)
    softgpu.memory = 1
    a, b = gaussian(rng, 128, 128, 128)
    with Engine() as engine:
        assert_promise(engine.matmul(a, b), a, b)
    assert Worker().device == "cpu"
    with pytest.raises((MemoryError, DeviceError)):
        Worker("cuda:0")


def test_a_named_gpu_that_is_full_is_not_replaced_in_silence(rng, worth_a_gpu, fill):
    a, b = gaussian(rng, 128, 128, 128)
    with Engine([Worker("cuda:0")]) as engine:
        fill(0)
        with pytest.raises(CapacityError):
            engine.matmul(a, b)


def test_a_worker_outlives_a_handle_for_which_there_was_no_memory(gpu, rng, monkeypatch):
    device, refused = get_device(gpu), []
    cublas = device.xp.cuda.cublas
    create = cublas.create

    def create_but_once():
        if threading.current_thread() is not threading.main_thread() and not refused:
            refused.append(True)
            raise cublas.CUBLASError(1)  # NOT_INITIALIZED
        return create()

    monkeypatch.setattr(device, "_idle_handles", {})
    monkeypatch.setattr(cublas, "create", create_but_once)
    a, b = gaussian(rng, 64, 64, 64)
    with Engine([Worker(gpu)], code=Systematic(2)) as engine:
        assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
        assert refused and engine.stats().workers[0].state == "live"


@pytest.mark.parametrize("settings", [{"verify": True}, {"accuracy": "reproducible"}], ids=str)
def test_no_direct_product_stands_in_for_a_verified_or_reproducible_one(softgpu, rng, settings):
    softgpu.memory = 1
    with Engine(**settings) as engine, pytest.raises(CapacityError, match="free some"):
        engine.matmul(*gaussian(rng, 16, 16, 16))


def test_the_plan_beside_a_full_card_is_the_one_that_runs(softgpu, rng):
    softgpu.memory = 1
    with Engine(code=PolyDot(1, 2)) as engine:
        assert "full or have failed" in engine.plan(*gaussian(rng, 16, 16, 16)).note


def test_a_card_that_is_caught_computing_wrongly_is_not_asked_again(gpu, rng, monkeypatch):
    cublas, scale = get_device(gpu).xp.cuda.cublas, np.array([1.5])
    gemm, pair = cublas.gemmEx, on_gpu(*gaussian(rng, 48, 48, 48, "float64"))

    def wrong_if_large(*x):
        gemm(*x[:6], scale.ctypes.data if min(x[3:5]) >= 12 else x[6], *x[7:])

    with Engine(verify=True) as engine:
        engine.matmul(*pair)
        monkeypatch.setattr(cublas, "gemmEx", wrong_if_large)
        for _ in range(2):
            with pytest.raises(gpucc.WorkersLostError):
                engine.matmul(*pair)


def test_integers_go_on_after_the_first_gpu_has_failed(softgpu, two_gpus, rng, monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr("gpucc.engine.estimates.host_rate", lambda dtype: 1e3)
    a = rng.integers(-9, 10, (200, 200))
    with Engine([Worker(name) for name in two_gpus]) as engine:
        engine.matmul(a / 2, a / 2)
        softgpu.fail(0)
        assert_array_equal(engine.matmul(a, a), a @ a)
