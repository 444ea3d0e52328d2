"""Random shapes, dtypes, strides, scales and special values, against numpy.matmul."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy.testing import assert_array_equal

SHAPES = mutually_broadcastable_shapes(signature=np.matmul.signature, max_dims=2, max_side=6, min_side=1)
SHAPES |= mutually_broadcastable_shapes(signature=np.matmul.signature, max_dims=2, max_side=3, min_side=0)
SEEDS = st.integers(0, 2**32 - 1)
LAYOUTS = st.tuples(*[st.sampled_from(["C", "F", "reversed", "gaps"])] * 2)
TOLERANCE = {"e": 2e-5, "f": 2e-5, "F": 2e-5, "d": 1e-12, "D": 1e-12}


def lay_out(place, x, layout):
    if layout == "F":
        return place.put(x.T.copy()).T
    if layout == "reversed":
        return place.put(x[::-1].copy())[::-1]
    return place.put(x.repeat(2, -1))[..., ::2] if layout == "gaps" else place.put(x)


def gaussian(rng, shape, dtype):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if dtype in "FD" else x).astype(dtype)


def product(engine, place, a, b, layouts=("C", "C")):
    with np.errstate(all="ignore"):
        return place.get(engine.matmul(lay_out(place, a, layouts[0]), lay_out(place, b, layouts[1])))


def assert_within_promise(c, a, b, where=True):
    """|ΔC[i,j]| ≤ tol·‖row i‖·‖column j‖, beside the rounding of the result itself."""
    a, b = (np.nan_to_num(x.astype(np.clongdouble), nan=0, posinf=0, neginf=0) for x in (a, b))
    exact, info = a @ b, np.finfo(c.dtype)
    rows = np.sqrt((abs(a) ** 2).sum(-1, keepdims=True))
    columns = np.sqrt((abs(b) ** 2).sum(-min(b.ndim, 2), keepdims=True))
    bound = TOLERANCE[c.dtype.char] * (rows @ columns) + info.eps * abs(exact)
    # BLAS itself loses up to one subnormal step for each term.
    bound = bound + np.longdouble(info.smallest_subnormal) * 2 * a.shape[-1]
    with np.errstate(invalid="ignore"):
        assert np.all(abs(c - exact) <= bound, where=where)


@settings(max_examples=60)
@given(shapes=SHAPES, dtypes=st.tuples(*[st.sampled_from("efdFD")] * 2), layouts=LAYOUTS, seed=SEEDS)
def test_floats_meet_the_promise(coded, place, shapes, dtypes, layouts, seed):
    rng = np.random.default_rng(seed)
    a, b = (gaussian(rng, *x) for x in zip(shapes.input_shapes, dtypes, strict=True))
    c = product(coded, place, a, b, layouts)
    assert (c.shape, c.dtype) == (shapes.result_shape, np.result_type(a, b))
    assert_within_promise(c, a, b)


@settings(max_examples=40)
@given(shapes=SHAPES, dtypes=st.tuples(*[st.sampled_from("?bBhHiIl")] * 2), layouts=LAYOUTS, seed=SEEDS)
def test_integers_are_exact(coded, place, shapes, dtypes, layouts, seed):
    rng = np.random.default_rng(seed)
    a, b = (
        (rng.integers(-(2**63), 2**63, shape) >> rng.integers(64)).astype(dtype)
        for shape, dtype in zip(shapes.input_shapes, dtypes, strict=True)
    )
    assert_array_equal(product(coded, place, a, b, layouts), a @ b, strict=True)


@settings(max_examples=50)
@given(
    dtype=st.sampled_from("fdFD"), reach=st.tuples(st.floats(-1.08, 0.99), st.floats(-1.08, 0.99)), seed=SEEDS
)
def test_extreme_scales_survive(coded, place, dtype, reach, seed):
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    first, second = (int(r * (info.maxexp - 3)) for r in reach)
    second = min(second, info.maxexp - 9 - first)  # so that the true product is finite
    a = gaussian(rng, (5, 6), dtype) * np.ldexp(1.0, first - rng.integers(30, size=(5, 1))).astype(info.dtype)
    b = gaussian(rng, (6, 4), dtype) * np.ldexp(1.0, second - rng.integers(30, size=4)).astype(info.dtype)
    assert_within_promise(product(coded, place, a, b), a, b)


@settings(max_examples=60)
@given(
    shapes=SHAPES,
    dtype=st.sampled_from("efd"),
    specials=st.lists(st.sampled_from([np.nan, np.inf, -np.inf, 0.0]), min_size=1, max_size=5),
    layouts=LAYOUTS,
    seed=SEEDS,
)
def test_nan_and_infinity_appear_where_numpy_has_them(coded, place, shapes, dtype, specials, layouts, seed):
    rng = np.random.default_rng(seed)
    a, b = operands = [gaussian(rng, shape, dtype) for shape in shapes.input_shapes]
    for value in specials:
        if (x := operands[rng.integers(2)]).size:
            x.flat[rng.integers(x.size)] = value
    c = product(coded, place, a, b, layouts)
    with np.errstate(invalid="ignore"):
        expected = a @ b
    finite = np.isfinite(expected)
    assert_array_equal(np.where(finite, 0, c), np.where(finite, 0, expected))
    assert_within_promise(c, a, b, where=finite)


def test_complex_nan_and_infinity_spoil_only_their_row_and_column(coded, place, rng):
    a, b = gaussian(rng, (6, 5), "D"), gaussian(rng, (5, 7), "D")
    a[1, 2], b[3, 4] = complex(0, np.nan), np.inf
    c = product(coded, place, a, b)
    with np.errstate(invalid="ignore"):
        finite = np.isfinite(a @ b)
    assert_array_equal(np.isfinite(c), finite)
    assert_within_promise(c, a, b, where=finite)


def test_overflow_gives_infinity_in_its_own_entries_alone(coded, place, rng):
    a, b = rng.random((2, 6, 6)) + 1
    a[2] *= 1e200
    b[:, 3] *= -1e200
    c = product(coded, place, a, b)
    assert c[2, 3] == -np.inf
    assert_within_promise(c, a, b, where=np.arange(36).reshape(6, 6) != 15)


def test_an_infinity_that_numpy_takes_quietly_raises_no_floating_point_error(host_coded):
    for n in range(1, 8):
        a, b = np.full((n, 3), 0.5, "e"), np.full((3, n), 0.5, "e")
        a[0, 0] = np.inf
        with np.errstate(all="raise"):
            assert_array_equal(host_coded.matmul(a, b), a @ b)


def test_zero_rows_and_columns_give_exact_zeros(coded, place, rng):
    a, b = rng.standard_normal((2, 9, 9))
    a[4], b[:, 7] = 0, 0
    c = product(coded, place, a, b)
    assert not c[4].any()
    assert not c[:, 7].any()
    assert_within_promise(c, a, b)
