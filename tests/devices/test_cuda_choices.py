"""What the planner makes of a card's rates, and that each of its ways gives the right product."""

import ml_dtypes
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import Engine, PolyDot, SimulatedWorker, Systematic, Uncoded, Worker
from gpucc.core.request import Hardware, Request, Settings, Values
from gpucc.core.shapes import Shape
from gpucc.devices import CPU, get_device
from gpucc.engine import estimates
from gpucc.engine.routes import Router
from tests.devices.cards import H100, RTX_4090, T4, Card, as_if_large, model
from tests.devices.products import assert_promise, exact_engine, gaussian, normwise_error, on_gpu

CARDS = pytest.mark.parametrize("card", [T4, RTX_4090, H100], ids=["T4", "RTX 4090", "H100"])
ONE, TWO = ("cuda:0",), ("cuda:0", "cuda:1")


@pytest.fixture
def route(monkeypatch):
    """Products far too large for the software GPU, so the router is asked by itself."""

    def route(card, devices, shape, dtype, source="cuda:0", code=None, **values):
        model(monkeypatch, card)
        monkeypatch.setattr("gpucc.devices.cuda.untouched", lambda index: index)
        dtype, shape = np.dtype(dtype), (shape,) * 3 if isinstance(shape, int) else shape
        narrow = dtype if dtype.char == "e" else None
        request = Request(Shape(1, *shape), dtype, (dtype, dtype), source=source, narrow=narrow)
        router = Router(Settings(code), Hardware(devices, local=True, plain=True))
        return router.route(request._replace(values=Values(**values)))

    return route


def way(route):
    arithmetic = route.arithmetic
    return (arithmetic.narrow or arithmetic.dtype).name if arithmetic.promise.whole else "CuPy's"


@CARDS
@pytest.mark.parametrize(
    ("dtype", "largest"), [("bool", 1), ("int8", 128), ("uint8", 255), ("int16", 100), ("int64", 3)]
)
def test_large_products_of_small_integers_go_to_tensor_cores(route, card, dtype, largest):
    assert way(route(card, ONE, 8192, dtype, magnitudes=(largest,) * 2)) == "int8"


@CARDS
@pytest.mark.parametrize("shape", [64, 500, (8192, 16, 8192)], ids=str)
def test_brief_and_flat_products_of_integers_are_cupys(route, card, shape):
    assert way(route(card, ONE, shape, "int32", magnitudes=(1000, 1000))) == "CuPy's"


@CARDS
@pytest.mark.parametrize("shape", [(2**23, 3, 3), (3, 3, 2**23), (50_000, 4, 50_000)], ids=str)
def test_cupys_kernel_gets_nothing_beyond_its_grid_or_its_indices(route, card, shape):
    assert way(route(card, ONE, shape, "int32", magnitudes=(9, 9))) != "CuPy's"


@pytest.mark.parametrize("largest", [1, 100, 10**4, 10**6, 2**62])
@pytest.mark.parametrize("n", [1024, 4096, 16384])
@pytest.mark.parametrize("card", [T4, RTX_4090], ids=["T4", "RTX 4090"])
def test_no_integers_go_through_slow_float64(route, card, n, largest):
    assert way(route(card, ONE, n, "int64", magnitudes=(largest,) * 2)) != "float64"


def test_fast_float64_serves_wide_integers_and_float32_a_card_without_int8(route):
    assert way(route(H100, ONE, 4096, "int64", magnitudes=(10**6,) * 2)) == "float64"
    without = T4._replace(tera={**T4.tera, "b": 0})
    assert way(route(without, ONE, 8192, "int32", magnitudes=(40, 40))) == "float32"


@pytest.mark.parametrize("code", [Systematic(4), PolyDot(1, 4)], ids=str)
def test_repeated_values_stay_in_float32_where_float64_is_slow(route, code):
    routes = [route(card, ONE, 8192, "float32", code=code, repeats=True) for card in (T4, RTX_4090, H100)]
    assert [found.arithmetic.dtype.name for found in routes] == ["float32", "float32", "float64"]


@pytest.mark.parametrize(
    ("card", "n", "dtype", "shared"),
    [
        (H100, 5120, "float16", False),
        (H100, 8192, "float16", False),
        (H100, 32768, "float16", True),
        (H100, 4096, "float32", False),
        (H100, 16384, "float32", True),
        (RTX_4090, 8192, "float16", False),
        (RTX_4090, 8192, "float32", False),  # 13 ms, and 16 on the bus
        (RTX_4090, 4096, "float64", True),
        (T4, 5120, "float16", False),
        (T4, 16384, "float32", True),
        (T4, 2048, "float64", True),
        (T4, 512, "float64", False),
    ],
)
def test_a_second_gpu_is_used_if_that_saves_time(route, card, n, dtype, shared):
    assert (route(card, TWO, n, dtype).why_direct is None) == shared


@pytest.mark.parametrize(
    ("card", "shape", "dtype", "sent"),
    [
        (H100, 512, "float32", False),
        (H100, 2048, "float32", True),
        (H100, 2048, "float64", True),
        (T4, 2048, "float32", True),
        (T4, (4096, 256, 4096), "float64", True),
        (T4, (16384, 72, 16384), "float32", True),
        (T4._replace(host_gb=4), (16384, 72, 16384), "float32", False),
        (T4._replace(tera={"d": 0.1}), 4096, "float64", False),  # no faster than the host
    ],
)
def test_host_arrays_go_to_a_card_if_that_saves_time(route, card, shape, dtype, sent):
    assert (route(card, ONE, shape, dtype, source="cpu").why_direct is None) == sent


FAVOURING = {
    "int8": Card({"b": 1e3, "f": 1e-9, "d": 1e-9}, 1e9, 1, 1, 1e-9),
    "float32": Card({"f": 1e3, "d": 1e-9}, 1e9, 1, 1, 1e-9),
    "float64": Card({"d": 1e3}, 1e9, 1, 1, 1e-9),
    "CuPy's": Card({"d": 1e-9}, 1e9, 1, 1, 1e3),
}


def integers(rng, dtype, largest, *shapes):
    if dtype == "bool":
        return [rng.random(shape) < 0.3 for shape in shapes]
    least, most = max(-largest, np.iinfo(dtype).min), min(largest, np.iinfo(dtype).max)
    arrays = [rng.integers(least, most, shape, dtype, endpoint=True) for shape in shapes]
    for x in arrays:
        x.flat[:2] = least, most
    return arrays


@pytest.mark.parametrize("favoured", FAVOURING)
@pytest.mark.parametrize(
    ("dtype", "largest"),
    [
        ("bool", 1),
        ("int8", 128),
        ("uint8", 255),
        ("int16", 127),
        ("int16", 128),
        ("int32", 10**6),
        ("int64", 2**63),
    ],
)
def test_every_way_is_exact_and_wraps_as_numpy_does(softgpu, rng, monkeypatch, favoured, dtype, largest):
    model(monkeypatch, FAVOURING[favoured])
    as_if_large(monkeypatch)
    a, b = integers(rng, dtype, largest, (2, 5, 18), (2, 18, 7))
    pair = on_gpu(a, b)
    with Engine([Worker("cuda:0")]) as engine:
        engine.matmul(*pair)  # with the type's self-check
        with softgpu.counting() as counts:
            c = engine.matmul(*pair)
    assert_array_equal(c.get(), a @ b, strict=True)
    assert {gemm.a_type for gemm in counts.gemms} == {favoured} - {"CuPy's"}


@pytest.mark.parametrize(("dtype", "largest"), [("bool", 1), ("int32", 10**6)])
def test_the_tiles_of_integers_go_to_tensor_cores_too(softgpu, rng, monkeypatch, dtype, largest):
    model(monkeypatch, FAVOURING["int8"])
    as_if_large(monkeypatch)
    a, b = integers(rng, dtype, largest, (9, 18), (18, 10))
    with exact_engine([Worker("cuda:0")] * 2, Systematic(2), redundancy=1.5) as engine:
        assert_array_equal(engine.matmul(*on_gpu(a, b)).get(), a @ b, strict=True)
        assert "int8" in engine.plan(*on_gpu(a, b)).note


@pytest.mark.parametrize("code", ["auto", Systematic(2), PolyDot(1, 2)], ids=str)
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("where", ["device", "host"])
def test_repeated_values_that_are_summed_in_parts_keep_the_promise(softgpu, monkeypatch, code, dtype, where):
    """The software GPU takes one running sum, which would miss the promise over all 4,000 terms."""
    model(monkeypatch, FAVOURING["float32"]._replace(host_gb=1e9))
    as_if_large(monkeypatch)
    monkeypatch.setattr("gpucc.engine.routes._WORTH_A_WORKER", 0)
    a, b = np.full((6, 4000), 0.7, dtype), np.full((4000, 6), 0.9, dtype)
    get_device("cuda:0").prepare(np.dtype(dtype))
    with Engine([Worker("cuda:0", share=0.5)] * 2, code=code) as engine, softgpu.counting() as counts:
        c = engine.matmul(*(on_gpu(a, b) if where == "device" else (a, b)))
    assert_promise(c, a, b)
    assert {gemm.a_type for gemm in counts.gemms} == {dtype}
    # A GPU may have begun on the whole before the host saw that the values repeat.
    assert sum(gemm.m * gemm.k * gemm.n for gemm in counts.gemms if gemm.k <= 256) >= 6 * 4000 * 6


def test_repeated_values_err_by_no_more_than_their_report_says_in_however_many_parts(softgpu, monkeypatch):
    model(monkeypatch, FAVOURING["float32"]._replace(host_gb=1e9))
    as_if_large(monkeypatch)
    a, b = np.full((4, 8192), 0.7, "f"), np.full((8192, 4), 0.9, "f")
    with Engine([Worker("cuda:0")], code=Uncoded(1), memory_limit=2500) as engine:
        assert engine.plan(a, b).dtype == np.float32 and engine.plan(a, b).pieces >= 256
        job = engine.submit(a, b)
        assert normwise_error(job.result(), a, b) <= job.report.error_estimate < 4e-6


def test_the_copies_that_cupys_kernel_makes_count_against_the_limit(softgpu, rng):
    a, b = rng.integers(-9, 10, (2, 2000, 16))
    x, y = on_gpu(a, b)
    with Engine(memory_limit=50_000) as engine:
        engine.matmul(x.T, y)
        get_device("cuda:0").pool.free_all_blocks()
        with softgpu.counting() as counts:
            c = engine.matmul(x.T, y)
    assert_array_equal(c.get(), a.T @ b)
    assert sum(call.bytes for call in counts.allocations) <= 50_000


@pytest.mark.parametrize("code", [Uncoded(3), Systematic(3), PolyDot(3, 3)], ids=str)
@pytest.mark.parametrize(("dtype", "order"), [("float16", "C"), ("float16", "F"), ("float32", "C")])
def test_blocks_begin_and_end_on_16_bytes(gpu, rng, monkeypatch, code, dtype, order):
    """With spare tasks and a worker that is late, so that parities are made and decoded as well."""
    n = 104 if dtype == "float16" else 52
    a, b = (x.astype(dtype, order=order) for x in gaussian(rng, n, n, n))
    cublas, calls = get_device(gpu).xp.cuda.cublas, []
    gemm, sizes = cublas.gemmEx, {0: 4, 2: 2}
    with exact_engine(
        [SimulatedWorker(gpu, hang_after=0), *[Worker(gpu)] * 3],
        code,
        redundancy=1.5,
        reinforce=True,
        accuracy="normwise",
    ) as engine:
        for kind in np.dtype(dtype), np.dtype("f"):
            get_device(gpu).prepare(kind)
        monkeypatch.setattr(cublas, "gemmEx", lambda *x: (calls.append(x), gemm(*x))[1])
        c = engine.matmul(*on_gpu(a, b)).get()
    exact = a.astype(float) @ b
    assert abs(c - exact).max() <= 2e-5 * n * 2 + np.finfo(dtype).eps * abs(exact).max()
    for _, _, _, m, _, _, _, left, of_left, lda, right, of_right, ldb, _, out, of_out, ldc, *_ in calls:
        lengths = m * sizes[of_left], lda * sizes[of_left], ldb * sizes[of_right], ldc * sizes[of_out]
        assert not any(x % 16 for x in (left, right, out, *lengths))
    assert len(calls) >= code.threshold


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
@pytest.mark.parametrize("as_job", [False, True])
def test_a_direct_narrow_product_is_one_call_that_writes_its_own_type(softgpu, rng, dtype, as_job):
    a, b = rng.integers(-3, 4, (2, 16, 16)).astype(dtype)
    pair = on_gpu(a, b)
    with Engine([Worker("cuda:0")]) as engine:
        engine.matmul(*pair)
        with softgpu.counting() as counts:
            c = engine.submit(*pair).result() if as_job else engine.matmul(*pair)
    assert_array_equal(c.get(), (a.astype(float) @ b.astype(float)).astype(dtype), strict=True)
    assert [(gemm.c_type, gemm.compute, gemm.math_mode) for gemm in counts.gemms] == [(dtype, "32F", 16)]
    assert len(counts.kernels) == 2 * as_job  # the copies that `submit` makes of its operands


def test_rates_are_measured_once_on_numbers_that_are_not_zero(softgpu, monkeypatch):
    softgpu.gflops, softgpu.capability, softgpu.memory = 5, 75, 8 << 20
    rates, matrices = estimates.rates_of("cuda:0"), []
    make = rates._matrix
    monkeypatch.setattr(rates, "_matrix", lambda *x: (matrices.append(made := make(*x)), made)[1])
    assert 1e9 < rates.gemm(np.dtype("f")) <= 5.01e9
    assert (
        rates.gemm(np.dtype("b")) and rates.own_kernel(np.dtype("i")) and rates.memory() and rates.link(CPU)
    )
    assert all(np.count_nonzero(x.get()) > 0.9 * x.size for x in matrices)
    assert rates.gemm(np.dtype(ml_dtypes.bfloat16)) == 0  # which a T4 lacks
    with softgpu.counting() as counts:
        rates.gemm(np.dtype("f")), rates.link(CPU)
    assert not counts.calls
