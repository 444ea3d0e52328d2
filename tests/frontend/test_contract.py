"""numpy.matmul's shapes, dtypes, options and errors, on a coded engine with a dead worker."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucc
from tests.devices.products import NO_SPARE_TASKS
from tests.frontend.pools import wounded_engine

SHAPES = [
    ((5,), (5,)),
    ((5,), (5, 3)),
    ((4, 5), (5,)),
    ((5,), (2, 3, 5, 4)),
    ((2, 3, 4, 5), (5,)),
    ((3, 4, 5), (3, 5, 2)),
    ((4, 5), (3, 5, 2)),
    ((2, 1, 3, 4, 5), (6, 3, 5, 2)),
    ((0, 5), (5, 2)),
    ((4, 0), (0, 2)),
    ((0,), (0,)),
    ((0, 4, 5), (1, 5, 2)),
    ((1, 4, 5), (0, 5, 2)),
]


def test_vectors_stacks_and_empty_dimensions_match_numpy(coded, place, rng):
    for shapes in SHAPES:
        a, b = (rng.standard_normal(shape) for shape in shapes)
        c = place.get(coded.matmul(place.put(a), place.put(b)))
        assert_allclose(c, a @ b, atol=1e-11, strict=True)


def test_a_stack_of_small_matrices_is_one_job(host_coded, rng):
    a, b = rng.standard_normal((2, 500, 3, 3))
    job = host_coded.submit(a, b)
    assert_allclose(job.result(), a @ b, atol=1e-11)
    assert job.report.code is not None
    assert sum(job.report.tasks_per_worker) < 50


def test_dtypes_promote_as_in_numpy(host_coded):
    for first, second in itertools.combinations_with_replacement("?bBilqQefdgFG", 2):
        a, b = np.array([1, 2, 3], first), np.array([4, 0, 5], second)
        c = host_coded.matmul(a, b)
        assert type(c) is type(a @ b)
        assert c == a @ b


def test_lists_and_tuples_are_arrays(host_coded):
    assert_array_equal(host_coded.matmul([[1, 2], [3, 4]], (5, 6)), np.array([17, 39]), strict=True)


def unaligned(x):
    y = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    y[...] = x
    return y


def read_only(x):
    return np.broadcast_to(x, x.shape)


def swapped(x):
    return x.astype(x.dtype.newbyteorder())


def field(x):
    records = np.zeros(x.shape, [("flag", "u1"), ("value", x.dtype)])
    records["value"] = x
    return records["value"]


@pytest.mark.parametrize("store", [unaligned, read_only, swapped, field, np.asfortranarray])
def test_any_storage_is_read_and_left_alone(host_coded, rng, store):
    for dtype in ("f8", "c8", "f2", "i8"):
        a, b = (rng.standard_normal((2, 7, 7)) * 9).astype(dtype)
        x, y = store(a), store(b)
        assert_allclose(host_coded.matmul(x, y), a @ b, atol=1e-2, rtol=2e-3, strict=True)
        assert_array_equal(x, a)
        assert_array_equal(y, b)


def test_memory_maps_are_coded_and_give_plain_arrays(host_coded, rng, tmp_path):
    a = rng.standard_normal((9, 9))
    np.save(tmp_path / "a.npy", a)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    out = np.memmap(tmp_path / "c", float, "w+", shape=(9, 9))
    job = host_coded.submit(mapped, mapped)
    assert type(job.result()) is np.ndarray
    assert job.report.code is not None
    assert host_coded.matmul(mapped, mapped, out) is out
    assert_allclose(out, a @ a, atol=1e-11)


def test_out_may_be_strided_wider_or_broadcast(coded, place, rng):
    a, b = rng.standard_normal((4, 5)), rng.standard_normal((5, 3))
    whole = place.put(np.zeros((2, 8, 3), complex))
    out = whole[:, ::2]
    assert coded.matmul(place.put(a), place.put(b), out=(out,)) is out
    assert_allclose(place.get(whole)[:, ::2], [a @ b] * 2, atol=1e-11)
    assert not place.get(whole)[:, 1::2].any()


def test_out_may_overlap_an_operand(device, place, rng):
    a = rng.standard_normal((6, 6))
    x = place.put(a.copy())
    with wounded_engine(device, **NO_SPARE_TASKS) as engine:
        engine.matmul(x, x, x.T)
    assert_allclose(place.get(x), (a @ a).T, atol=1e-11)


def test_a_failed_product_leaves_out_alone(device, place, rng):
    a, out = place.put(rng.standard_normal((6, 6))), place.put(np.full((6, 6), 7.0))
    with gpucc.Engine([gpucc.SimulatedWorker(device, fail_after=2)], code=gpucc.Uncoded(2)) as engine:
        with pytest.raises(gpucc.GpuccError):
            engine.matmul(a, a, out)
        assert (place.get(out) == 7).all()


@pytest.mark.parametrize(
    ("shapes", "dtype", "out", "options"),
    [
        (((4, 5), (5, 3)), "i1", None, {"dtype": "i8"}),
        (((4, 5), (5, 3)), "i8", None, {"dtype": "i1"}),
        (((4, 5), (5, 3)), "f8", None, {"dtype": "i4", "casting": "unsafe"}),
        (((4, 5), (5, 3)), "i8", None, {"dtype": "?", "casting": "unsafe"}),
        (((4, 5), (5, 3)), "i2", None, {"signature": "dd->d"}),
        (((4, 5), (5, 3)), "i8", None, {"dtype": object}),
        (((4, 5), (5, 3)), "i1", ((4, 3), "f8"), {}),
        (((4, 5), (5, 3)), "i8", ((4, 3), "u1"), {"casting": "unsafe"}),
        (((1, 4, 5), (5, 3)), "i8", ((4, 3), "i8"), {}),
        (((1, 5), (5, 3)), "i8", ((3,), "i8"), {}),
        (((5,), (5,)), "i8", ((3,), "i8"), {}),
        (((5,), (5,)), "i8", ((), "i8"), {}),
        (((5,), (5,)), "i8", None, {"axes": [0, 0, ()]}),
        (((5, 2, 4), (3, 5, 2)), "i8", None, {"axes": [(2, 0), (1, 0), (2, 0)]}),
        (((5, 2, 4), (3, 5, 2)), "i8", ((3, 6, 2, 4), "i8"), {"axes": [(2, 0), (1, 0), (-1, 0)]}),
        (((5, 2, 4), (5,)), "i8", None, {"axes": [(2, 0), 0, (0,)], "order": "F"}),
    ],
)
@pytest.mark.filterwarnings("ignore:numpy.matmul took this product")
def test_options_mean_what_they_do_in_numpy(host_coded, rng, shapes, dtype, out, options):
    a, b = ((rng.standard_normal(shape) * 40).astype(dtype) for shape in shapes)
    ours, theirs = (f(a, b, out and np.zeros(*out), **options) for f in (host_coded.matmul, np.matmul))
    assert_array_equal(ours, theirs, strict=True)
    assert type(ours) is type(theirs)
    assert ours.strides == theirs.strides


def test_axes_and_dtype_work_on_the_device(coded, place, rng):
    a, b = rng.integers(-99, 99, (5, 2, 4)), rng.integers(-99, 99, (3, 5, 2))
    options = {"axes": [(2, 0), (1, 0), (2, 0)], "dtype": "i2", "order": "F"}
    c = coded.matmul(place.put(a), place.put(b), **options)
    expected = np.matmul(a, b, **options)
    assert c.strides == expected.strides
    assert_array_equal(place.get(c), expected, strict=True)


def test_results_are_laid_out_as_numpys(host_coded, rng):
    a, b = rng.integers(9, size=(2, 3, 4, 5)), rng.integers(9, size=(2, 3, 5, 6))
    f = np.asfortranarray
    for x, y in [
        (a, b),
        (f(a), f(b)),
        (f(a), b),
        (f(a)[:, :, :2], f(b)),
        (a[0, 0], b),
        (f(a[0, 0]), f(b[0, 0])),
    ]:
        for order in "KAFC":
            assert host_coded.matmul(x, y, order=order).strides == np.matmul(x, y, order=order).strides


def test_an_ellipsis_asks_for_an_array_in_place_of_a_scalar(host_coded):
    c = host_coded.matmul([1, 2], [3, 4], out=...)
    assert type(c) is np.ndarray
    assert c[()] == 11


A, B = np.ones((40, 50)), np.ones((50, 30))


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((A, A), {}),
        ((A, 2.0), {}),
        ((A, None), {}),
        ((A, [[1, 2], [3]]), {}),
        ((np.ones((7, 2, 2)), np.ones((9, 2, 2))), {}),
        ((A.astype("U3"), B), {}),
        ((A.astype("m8[s]"), B), {}),
        ((A, B, np.ones((40, 31))), {}),
        ((A, B, np.ones((40, 30), int)), {}),
        ((A, B, np.broadcast_to(0.0, (40, 30))), {}),
        ((A, B, [0]), {}),
        ((A, B), {"out": (None, None)}),
        ((A, B), {"dtype": int}),
        ((A, B), {"dtype": "nonsense"}),
        ((A, B.astype("f4")), {"casting": "no"}),
        ((A, B), {"casting": "sometimes"}),
        ((A, B), {"order": "Z"}),
        ((A, B), {"axes": [(0, 1), (0, 1)]}),
        ((A, B), {"axes": [(0, 2), (0, 1), (0, 1)]}),
        ((A, B), {"axis": 0}),
        ((A, B), {"keepdims": True}),
        ((A, B), {"where": True}),
    ],
)
def test_bad_calls_raise_numpys_own_errors_at_once(host_coded, args, options):
    with pytest.raises((TypeError, ValueError)) as theirs:
        np.matmul(*args, **options)
    for method in (host_coded.matmul, host_coded.submit):
        with pytest.raises(theirs.type) as ours:
            method(*args, **options)
        assert str(ours.value) == str(theirs.value)


def test_a_result_beyond_memory_is_refused_at_once(host_coded):
    column = np.broadcast_to(np.int8(1), (10**7, 1))
    with pytest.raises(MemoryError):
        host_coded.matmul(column, column.T)


def test_host_and_device_arrays_do_not_mix(coded, place):
    if place.is_host:
        pytest.skip("needs a second device")
    with pytest.raises(TypeError, match="a is on cuda:0, b is on cpu"):
        coded.matmul(place.put(A), B)


def test_subclasses_and_objects_get_numpys_behaviour(host_coded):
    class Tagged(np.ndarray):
        pass

    plain = np.arange(9).reshape(3, 3)
    for x in (plain.view(Tagged), np.ma.masked_equal(plain, 4), plain * Fraction(1, 3)):
        with pytest.warns(RuntimeWarning, match="without the engine"):
            results = host_coded.matmul(x, plain), host_coded.submit(x, plain).result()
        assert [repr(c) for c in results] == [repr(np.matmul(x, plain))] * 2


@pytest.mark.filterwarnings("ignore:numpy.matmul took this product")
def test_an_array_ufunc_override_receives_the_call(host_coded):
    class Spy:
        def __array_ufunc__(self, ufunc, method, *inputs, **options):
            return ufunc, method, options

    assert host_coded.matmul(A, Spy(), dtype="f4") == (np.matmul, "__call__", {"dtype": "f4"})
    spy = Spy()
    assert host_coded.matmul(A, B, spy) == (np.matmul, "__call__", {"out": (spy,)})


def test_whole_numbers_in_floats_multiply_exactly(coded, place, rng):
    for dtype in ("f4", "f8", "c16"):
        a = (rng.random((40, 40)) < 0.1).astype(dtype)
        c = place.get(coded.matmul(place.put(a), place.put(a)))
        assert c.tobytes() == (a @ a + 0).tobytes()


def test_one_fraction_anywhere_is_not_rounded_away(host_coded):
    a = np.ones((300, 300))
    a[-1, -1] = 1.25
    for x, y in ((a, np.ones(300)), (np.ones(300), a), (a.T, np.ones(300))):
        assert_allclose(host_coded.matmul(x, y)[-1], 300.25, rtol=1e-11)


@pytest.mark.parametrize("engine", ["host_coded", "direct"])
def test_float16_accumulates_in_float32(request, engine):
    a = np.full((8, 6000), 0.5, np.float16)  # a float16 sum would stall at 512
    assert_array_equal(
        request.getfixturevalue(engine).matmul(a, a.T), np.full((8, 8), 1500, "f2"), strict=True
    )
