"""float16, bfloat16 and int8 go to cuBLAS as they are."""

import ml_dtypes
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import DeviceError, Engine, PolyDot, SimulatedWorker, Systematic, Uncoded, Worker
from gpucc.devices import get_device
from gpucc.devices.cuda import selfcheck
from tests.devices.cards import Card, as_if_large, model
from tests.devices.products import assert_promise, exact_engine, gaussian, normwise_error, on_gpu, on_host

BFLOAT16 = np.dtype(ml_dtypes.bfloat16)
NARROW = pytest.mark.parametrize("dtype", [np.dtype("float16"), BFLOAT16, np.dtype("int8")], ids=str)
PLAIN = pytest.mark.parametrize("code", ["auto", Uncoded(2), Systematic(3)], ids=str)


@pytest.fixture(autouse=True)
def worth_tensor_cores(monkeypatch):
    """Or products of integers as small as these would be left to CuPy's own kernel."""
    model(monkeypatch, Card({"b": 1e3, "f": 1e-9, "d": 1e-9}, 1e9, 1, 1, 1e-9))
    as_if_large(monkeypatch)


def operands(rng, m, k, n, dtype):
    if dtype == np.int8:
        return [rng.integers(-128, 128, shape, dtype) for shape in [(m, k), (k, n)]]
    return gaussian(rng, m, k, n, dtype)


def assert_rounded_once(c, a, b):
    """Exact for integers; otherwise float32's promises, and then half a unit in the last place."""
    c = on_host(c)
    assert c.dtype == a.dtype
    if c.dtype == np.int8:
        assert_array_equal(c, a @ b)
        return
    a, b, info = a.astype(float), b.astype(float), ml_dtypes.finfo(c.dtype)
    norms = np.linalg.norm(a, axis=-1, keepdims=True) * np.linalg.norm(b, axis=-2, keepdims=True)
    error = np.minimum(2e-5 * norms, 1e-3 * (abs(a) @ abs(b)))
    rounding = np.maximum(float(info.eps) * (abs(a @ b) + error), float(info.smallest_subnormal)) / 2
    assert (abs(c.astype(float) - a @ b) <= error + rounding).all()


@NARROW
@PLAIN
def test_plain_tiles_are_multiplied_on_tensor_cores_and_never_widened(softgpu, rng, dtype, code):
    a, b = operands(rng, 48, 400, 48, dtype)
    x, y = on_gpu(a, b)
    with exact_engine([Worker("cuda:0")] * 2, code) as engine:
        assert f"tensor cores read the blocks as {dtype}" in engine.plan(x, y).note
        engine.matmul(x[:3, :8], y[:8, :3])
        with softgpu.counting() as counts:
            c = engine.matmul(x, y)
    assert len(counts.gemms) == (1 if code == "auto" else code.threshold)
    assert all(gemm.tensor_cores for gemm in counts.gemms)
    assert max(call.bytes for call in counts.allocations) < 4 * a.size
    assert_rounded_once(c, a, b)


@pytest.mark.parametrize("dtype", ["float16", "int8"])
def test_host_operands_cross_the_bus_narrow(softgpu, rng, dtype):
    a, b = operands(rng, 32, 64, 32, dtype)
    with exact_engine([Worker("cuda:0")], Systematic(2)) as engine:
        engine.matmul(a, b)
        with softgpu.counting() as counts:
            assert_rounded_once(engine.matmul(a, b), a, b)
    assert counts.bytes["to_device"] == a.nbytes + b.nbytes


@NARROW
@PLAIN
def test_any_shape_and_alignment_will_do(gpu, rng, dtype, code):
    with exact_engine([Worker(gpu)] * 2, code) as engine:
        for m, k, n in (1, 1, 1), (5, 7, 3), (8, 16, 8), (9, 12, 1), (1, 33, 18):
            a, b = operands(rng, 2 * m + 1, k + 1, n + 1, dtype)
            x, y = on_gpu(a, b)
            for view in (
                lambda a, b: (a[: len(a) // 2, :-1], b[:-1, :-1]),
                lambda a, b: (a[1::2, 1:], b[1:, :0:-1]),
                lambda a, b: (b.T, a.T),
                lambda a, b: (a[1:].reshape(2, -1, len(b)), b[None].repeat(2, axis=0)),
            ):
                assert_rounded_once(engine.matmul(*view(x, y)), *view(a, b))


@NARROW
@pytest.mark.parametrize("verify", [False, True])
def test_a_parity_of_widened_blocks_stands_in_for_a_narrow_tile(gpu, rng, dtype, verify):
    a, b = map(np.triu, operands(rng, 30, 30, 30, dtype))
    workers = [Worker(gpu), Worker(gpu), SimulatedWorker(gpu, hang_after=0)]
    with exact_engine(workers, Systematic(3), redundancy=2, verify=verify) as engine:
        job = engine.submit(*on_gpu(a, b))
        assert_rounded_once(job.result(), a, b)
    assert not job.report.set_aside and not job.report.notes


@pytest.mark.parametrize("code", ["auto", Uncoded(2)], ids=str)
def test_int8_sums_beyond_int32_are_exact(gpu, code):
    a, b = np.full((2, 140_001), -128, "b"), np.full((140_001, 2), -128, "b")
    a[1], b[0] = 127, 1
    with Engine([Worker(gpu)], code=code) as engine:
        assert "tensor cores" in engine.plan(*on_gpu(a, b)).note
        for dtype in np.int8, np.int32, np.int64:
            expected = np.matmul(a, b, dtype=dtype)
            assert_array_equal(engine.matmul(*on_gpu(a, b), dtype=dtype).get(), expected, strict=True)
    assert expected.max() > 2**31


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", [np.dtype("float16"), BFLOAT16], ids=str)
def test_long_sums_of_one_sign_keep_float32s_promise(gpu, rng, dtype, order):
    a, b = (rng.uniform(0.5, 1, shape).astype(dtype, order) for shape in [(4, 16001), (16001, 4)])
    device = get_device(gpu)
    c = device.download(device.lane().multiply(*map(device.adopt, on_gpu(a[None], b[None])))[0])[0]
    assert c.dtype == np.float32
    assert normwise_error(c, a.astype(float), b.astype(float)) <= 2e-5


def test_a_long_direct_sum_of_one_sign_errs_by_no_more_than_its_report_says(gpu, rng):
    a, b = (rng.uniform(0.25, 0.5, shape).astype("e") for shape in [(2, 400_000), (400_000, 2)])
    with Engine([Worker(gpu)]) as engine:
        job = engine.submit(*on_gpu(a, b))
        assert normwise_error(job.result(), a, b) <= job.report.error_estimate < 0.1


def test_a_result_in_float32_is_summed_in_float32_proper(gpu, rng):
    a, b = gaussian(rng, 8, 8, 8, "float16")
    with Engine([Worker(gpu)]) as engine:
        assert "tensor cores" not in engine.plan(*on_gpu(a, b), dtype="float32").note
        assert_promise(engine.matmul(*on_gpu(a, b), dtype="float32"), a, b)


@NARROW
@pytest.mark.parametrize(("other", "code"), [("cpu", Systematic(2)), ("cuda:0", PolyDot(2, 2))], ids=str)
def test_operands_are_widened_for_a_cpu_worker_or_a_polynomial_code(gpu, rng, dtype, other, code):
    a, b = operands(rng, 12, 20, 12, dtype)
    with exact_engine([Worker(gpu), Worker(other)], code) as engine:
        job = engine.submit(*on_gpu(a, b))
        assert_rounded_once(job.result(), a, b)
        assert "tensor cores" not in engine.plan(*on_gpu(a, b)).note
    assert all(job.report.tasks_per_worker)


@NARROW
def test_narrow_blocks_reach_another_gpu(two_gpus, rng, dtype):
    a, b = operands(rng, 13, 21, 11, dtype)
    with exact_engine([Worker(name) for name in two_gpus], Uncoded(2)) as engine:
        assert_rounded_once(engine.matmul(*on_gpu(a, b)), a, b)


@PLAIN
def test_a_card_whose_cublas_lacks_bfloat16_has_it_widened(softgpu, rng, monkeypatch, code):
    def unsupported(*_):
        raise DeviceError("CUBLAS_STATUS_NOT_SUPPORTED")

    monkeypatch.setattr(selfcheck, "_narrow_errors", unsupported)
    a, b = operands(rng, 12, 20, 12, BFLOAT16)
    with exact_engine([Worker("cuda:0")], code) as engine, softgpu.counting() as counts:
        assert_rounded_once(engine.matmul(*on_gpu(a, b)), a, b)
    assert not any(gemm.tensor_cores for gemm in counts.gemms)


def test_bfloat16_mixes_with_other_types_and_keeps_its_subnormal_numbers(gpu, rng):
    a, b = gaussian(rng, 6, 9, 5, BFLOAT16)
    a[0] = (a[0].astype("f") * np.float32(2.0**-129)).astype(BFLOAT16)
    x, y = on_gpu(a, b)
    with exact_engine([Worker(gpu)], Systematic(2)) as engine:
        double = engine.matmul(x, *on_gpu(b.astype("d")))
        assert double.dtype == np.float64
        assert_promise(double, a.astype("d"), b.astype("d"))
        assert_promise(engine.matmul(x[1:], y, *on_gpu(np.zeros((5, 5), "f"))), a[1:].astype("f"), b)
        assert_rounded_once(engine.matmul(x, y, *on_gpu(np.zeros((6, 5), BFLOAT16))), a, b)
        assert_rounded_once(engine.matmul(x, y, dtype=BFLOAT16), a, b)
        with engine.resident(x[1:]) as resident:
            assert_promise(resident @ y, a[1:].astype("f"), b)
