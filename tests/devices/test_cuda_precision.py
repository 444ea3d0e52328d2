"""TF32, flushed subnormal numbers and emulated float64 must not reach a result."""

from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import DeviceError, Engine, PolyDot, Systematic, Uncoded, Worker
from gpucc.devices import cuda, get_device
from gpucc.devices.cuda import precision
from tests.devices.products import assert_promise, exact_engine, gaussian, normwise_error, on_gpu

EMULATE = "CUBLAS_EMULATE_DOUBLE_PRECISION"
TINY = np.float32(2.0**-140)


@pytest.fixture(params=["CUPY_TF32", "math mode"])
def tf32(request, gpu):
    """TF32 is on for the caller's own products: as CUPY_TF32=1 sets it, or on the thread's cuBLAS handle."""
    import cupy
    from cupy._core import _routines_linalg as linalg

    if int(cupy.cuda.Device(0).compute_capability) < 80:
        pytest.skip("this card has no TF32")
    handle, before = cupy.cuda.get_cublas_handle(), {char: linalg.get_compute_type(char) for char in "fF"}
    if request.param == "math mode":
        cupy.cuda.cublas.setMathMode(handle, 3)  # CUBLAS_TF32_TENSOR_OP_MATH
    else:
        for char in before:
            linalg.set_compute_type(char, linalg.COMPUTE_TYPE_TF32)
    yield
    cupy.cuda.cublas.setMathMode(handle, cupy.cuda.cublas.CUBLAS_DEFAULT_MATH)
    for char, compute_type in before.items():
        linalg.set_compute_type(char, compute_type)


@pytest.mark.usefixtures("tf32")
class TestWithTf32:
    @pytest.mark.parametrize("dtype", ["float32", "complex64"])
    def test_a_direct_product_keeps_its_digits_where_cupys_loses_them(self, gpu, rng, dtype):
        a, b = gaussian(rng, 256, 64, 256, dtype)
        x, y = on_gpu(a, b)
        assert normwise_error(x @ y, a, b) > 2e-5
        with Engine([Worker(gpu)]) as engine:
            assert engine.plan(x, y).direct
            job = engine.submit(x, y)
            assert normwise_error(job.result(), a, b) <= job.report.error_estimate
            assert_promise(engine.matmul(x, y), a, b)

    @pytest.mark.parametrize("rows", [[3], slice(0, 40)], ids=["one row", "most rows"])
    def test_the_neighbours_of_patched_rows_keep_the_promise(self, gpu, rng, rows):
        a, b = gaussian(rng, 64, 64, 64)
        a[rows, 0] = np.nan
        with exact_engine([Worker(gpu)] * 2, PolyDot(1, 2)) as engine:
            c = engine.matmul(*on_gpu(a, b)).get()
        assert np.isnan(c[rows]).all()
        assert_promise(c, a, b)

    def test_verifying_and_certifying_ask_cublas_for_no_tf32(self, softgpu, rng):
        a, b = map(np.triu, gaussian(rng, 64, 64, 64))
        engine = exact_engine([Worker("cuda:0")] * 2, PolyDot(1, 2), verify=True)
        with engine, softgpu.counting() as counts:
            c = engine.matmul(*on_gpu(a, b))
        assert sum(not gemm.thread.startswith("gpucc") for gemm in counts.gemms) >= 5
        assert not any(gemm.tensor_cores for gemm in counts.gemms)
        assert_promise(c, a, b)


def test_a_product_that_is_taken_in_double_keeps_subnormal_entries(gpu, rng):
    a, b = gaussian(rng, 32, 32, 32)
    a[0] *= np.float32(1e-39)
    b *= np.float32(1e20)
    with Engine([Worker(gpu)] * 2, code=PolyDot(2, 2, basis="monomial")) as engine:
        assert engine.plan(*on_gpu(a, b)).dtype == np.float64
        assert_promise(engine.matmul(*on_gpu(a, b)), a, b)


@pytest.mark.parametrize("code", ["auto", Uncoded(2)], ids=str)
@pytest.mark.parametrize(
    ("given", "taken", "written"),
    [
        ("float32", "float64", "float64"),
        ("float32", "complex128", "complex128"),
        ("complex64", "complex128", "complex64"),
        ("float64", "float32", "float32"),
        ("float64", "complex64", "complex128"),
        ("float32", "float32", "float64"),
        ("float64", "float64", "float32"),
        ("float32", "bool", "bool"),
    ],
)
def test_every_cast_keeps_subnormal_numbers(gpu, code, given, taken, written):
    a, b = (np.arange(1, 25).reshape(2, 3, 4) * float(TINY)).astype(given), np.eye(4, dtype=given)
    options = {"dtype": taken, "casting": "unsafe"}
    with Engine([Worker(gpu)], code=code) as engine:
        assert_array_equal(
            engine.matmul(*on_gpu(a, b), **options).get(), np.matmul(a, b, **options), strict=True
        )
        for shape in (2, 3, 4), (2, 2, 3, 4):  # NumPy broadcasts the product into the second
            out = np.zeros(shape, written)
            found = engine.matmul(*on_gpu(a, b, out), **options)
            assert_array_equal(found.get(), np.matmul(a, b, out, **options), strict=True)


def test_parts_of_the_inner_dimension_add_up_to_subnormal_numbers(gpu, rng):
    a, b = rng.integers(1, 9, (4, 4096)).astype("f") * np.float32(2.0**-149), np.ones((4096, 4), "f")
    b[::2] = 0
    x, y = on_gpu(a, b.astype("b"))
    with Engine([Worker(gpu)], memory_limit=16 << 10) as engine:
        assert engine.plan(x, y).pieces > 4
        assert_array_equal(engine.matmul(x, y).get(), a @ b, strict=True)


def test_the_adjoint_of_a_resident_matrix_keeps_subnormal_entries(gpu):
    a, x = np.array([[1 + 2j, 3j], [0, 4 - 5j]], "F") * TINY, np.eye(2, dtype="F")
    with Engine([Worker(gpu)]) as engine, engine.resident(*on_gpu(a)) as resident:
        assert_array_equal((resident.H @ on_gpu(x)[0]).get(), a.conj().T, strict=True)


@pytest.fixture
def emulation(gpu, monkeypatch):
    """The variable is set, and the devices are yet to be opened. A cuBLAS that has started may ignore it."""
    monkeypatch.setenv(EMULATE, "1")
    cuda.reset()
    yield
    cuda.reset()


def graded(rng):
    """A's small entries meet B's large ones."""
    (a, b), scales = gaussian(rng, 24, 30, 24, "float64"), np.exp2(rng.integers(-30, 31, 30))
    return a * scales, b / scales[:, None]


@pytest.mark.usefixtures("emulation")
@pytest.mark.parametrize("code", ["auto", Systematic(2), PolyDot(1, 2)], ids=str)
class TestWithEmulatedFloat64:
    def test_the_promise_holds_if_cublas_chooses_the_bits(self, gpu, rng, code):
        a, b = graded(rng)
        with Engine([Worker(gpu)] * 2, code=code) as engine:
            assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
        assert precision.describe()["float64 emulation"].startswith(f"allowed by {EMULATE}")

    @pytest.mark.parametrize(
        ("variable", "value"),
        [
            ("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", "55"),
            ("CUBLAS_EMULATION_SPECIAL_VALUES_SUPPORT_MASK", "0"),
            ("CUBLAS_EMULATION_SPECIAL_VALUES_SUPPORT_MASK", "0x2"),
        ],
    )
    def test_an_inexact_setting_is_refused_by_name(self, gpu, rng, monkeypatch, code, variable, value):
        monkeypatch.setenv(variable, value)
        a, b = gaussian(rng, 8, 8, 8)
        with Engine([Worker(gpu)] * 2, code=code) as engine:
            for dtype in "float64", "complex128":
                with pytest.raises(DeviceError, match=f"{variable}={value}.*unset that, or {EMULATE}"):
                    engine.matmul(*on_gpu(a.astype(dtype), b.astype(dtype)))
            assert_promise(engine.matmul(*on_gpu(a, b)), a, b)
            wide = rng.integers(-(2**40), 2**40, (8, 8))
            with suppress(DeviceError):  # only if it would go through float64
                np.testing.assert_array_equal(engine.matmul(*on_gpu(wide, wide)).get(), wide @ wide)
        assert precision.describe()["float64 emulation"].startswith(f"refused: with {variable}")

    def test_a_cublas_that_keeps_too_few_bits_fails_the_self_check(self, softgpu, rng, code):
        softgpu.emulation_bits = 55
        engine = Engine([Worker("cuda:0")] * 2, code=code)
        with engine, pytest.raises(DeviceError, match=f"an emulated product differs.*Unset {EMULATE}"):
            engine.matmul(*on_gpu(*graded(rng)))


def test_emulations_settings_mean_nothing_while_it_is_off(gpu, monkeypatch):
    monkeypatch.setenv(EMULATE, "0")
    monkeypatch.setenv("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", "8")
    cuda.reset()
    get_device(gpu).prepare(np.dtype(np.float64))
    assert precision.describe()["float64 emulation"] == "off"
