"""gpucc.check passes what BLAS gives, and finds what has been changed."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

import gpucc
from gpucc.frontend.checking import floats
from tests.engine.structures import STRUCTURES, operands
from tests.engine.test_accuracy import MATRICES
from tests.engine.tools import gaussian


@pytest.fixture(autouse=True)
def projected(monkeypatch):
    """Small products too are searched by projection, as large ones are."""
    monkeypatch.setattr(floats, "SMALL", 0)


def places(outcome):
    return {entry.index for entry in outcome.wrong}


def one_by_one(a, b):
    """The worst usual order: one running sum, rounded at every term."""
    return np.cumsum(a[:, None, :] * b.T, axis=2)[:, :, -1]


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.__name__)
def test_hard_operands_raise_no_false_alarm_and_hide_no_gross_error(rng, structure, dtype):
    for shape in (40, 3000, 30), (70, 9, 90), (1, 20000, 2):
        a, b = operands(structure, rng, *shape, dtype)
        c = a @ b
        assert gpucc.check(a, b, c) and gpucc.check(a, b, one_by_one(a, b))
        i, j = (int(rng.integers(size)) for size in c.shape)
        c[i, j] += 0.02 * np.linalg.norm(a[i].astype("c16")) * np.linalg.norm(b[:, j].astype("c16")) or 1
        assert places(gpucc.check(a, b, c)) == {(i, j)}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_sums_that_round_one_way_and_then_cancel_raise_no_false_alarm(rng, dtype):
    a, k = np.repeat(rng.uniform(1, 2, (20, 1)), 60000, axis=1).astype(dtype), np.arange(60000)
    b = np.stack(
        [np.where(k < 45000, 0.1, -0.3), np.where(k % 4, -0.1, 0.3), np.where(k, 1e-8, 1)], 1
    ).astype(dtype)
    in_lanes = sum(one_by_one(a[:, lane::4], b[lane::4]) for lane in range(4))
    assert all(gpucc.check(a, b, c) for c in (a @ b, one_by_one(a, b), in_lanes))


@pytest.mark.skipif(not MATRICES, reason="the sample matrices are not beside the checkout")
@pytest.mark.parametrize("path", MATRICES, ids=lambda path: path.stem)
def test_real_matrices_raise_no_false_alarm(path):
    a = scipy.io.mmread(path).toarray()[:400]
    with np.errstate(all="ignore"):
        assert all(gpucc.check(x, x.T, x @ x.T) for x in (a.astype("f8"), a.astype("f4")))


def test_coded_products_pass(host_coded, rng):
    for dtype in "f4", "f8", "f2":
        a, b = gaussian(rng, 30, 7, 30, dtype)
        assert gpucc.check(a, b, host_coded.matmul(a, b))


@pytest.mark.parametrize(("dtype", "seen"), [("f8", 1e-10), ("f4", 2e-3), ("f2", 0.03), ("g", 1e-10)])
def test_an_error_of_the_documented_size_is_found_and_measured(rng, dtype, seen):
    a, b = (x.astype(dtype) for x in gaussian(rng, 100, 512, 256))
    c = np.matmul(a, b, dtype=np.promote_types(dtype, "f4")).astype(dtype)
    assert gpucc.check(a, b, c)
    c[70, 11] += (error := seen * 512**0.5)
    (entry,) = gpucc.check(a, b, c).wrong
    assert (entry.index, entry.found) == ((70, 11), c[70, 11])
    assert entry.expected == pytest.approx(float(a[70].astype("g") @ b[:, 11].astype("g")), rel=1e-12)
    assert entry.allowed < entry.error == pytest.approx(error, rel=0.1)


def test_an_error_in_a_small_row_and_column_is_not_drowned(rng):
    a, b = gaussian(rng, 80, 50, 80)
    a, b = a * np.logspace(-150, 150, 80)[:, None], b * np.logspace(-140, 140, 80)
    c = a @ b
    assert gpucc.check(a, b, c)
    c[2, 3] *= 1.001
    assert places(gpucc.check(a, b, c)) == {(2, 3)}


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2"])
def test_narrow_types_are_held_to_their_own_precision(rng, name):
    dtype = getattr(pytest.importorskip("ml_dtypes"), name)
    a, b = (x.astype(dtype) for x in gaussian(rng, 40, 200, 40))
    wide = a.astype("f4") @ b.astype("f4")
    c = wide.astype(dtype)
    assert gpucc.check(a, b, c) and gpucc.check(a, b, wide) and not gpucc.check(a, b, c.astype("f4"))
    c[3, 4] = 400
    assert places(gpucc.check(a, b, c)) == {(3, 4)}


def test_rtol_replaces_the_bound(rng):
    a, b = gaussian(rng, 40, 200, 40, "f4")
    c = a.astype("f2").astype("f4") @ b.astype("f2").astype("f4")  # as TF32 would have it
    assert not gpucc.check(a, b, c) and gpucc.check(a, b, c, rtol=2e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [("f4", 1e-10), ("c8", 1e-10), ("f8", 1e-18)])
def test_a_bound_finer_than_the_types_rounding_is_kept(rng, dtype, rtol):
    a, b = gaussian(rng, 40, 200, 40, dtype)
    assert not gpucc.check(a, b, a @ b, rtol=rtol)
    a, b = np.rint(4 * a), np.rint(4 * b)  # whose product is exact
    assert gpucc.check(a, b, a @ b, rtol=rtol)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "c16"])
def test_nan_overflow_and_underflow_pass_only_where_they_belong(rng, dtype):
    a, b = gaussian(rng, 90, 30, 60, dtype)
    info = np.finfo(dtype)
    a[:20, 3], a[20, 4], b[5, 6], a[21], b[:, 7] = np.nan, np.inf, -np.inf, 0, 0
    with np.errstate(all="ignore"):
        a[30:50] *= info.max / 8
        a[50:70] *= info.tiny
        b[:, 8] *= info.tiny
        right = a @ b
    assert gpucc.check(a, b, right)
    ones = [(index, 1) for index in [(0, 0), (80, 6), (21, 9), (80, 7)]]
    for index, value in ones + [((80, 9), value) for value in (np.nan, np.inf, 99)]:
        c = right.copy()
        c[index] = value
        assert places(gpucc.check(a, b, c)) == {index}


def test_a_wrong_tile_is_found_whole_and_a_wrong_matrix_in_part(rng):
    a, b = gaussian(rng, 120, 20, 120)
    c = a @ b
    c[32:72, 8:16] = 0
    outcome = gpucc.check(a, b, c)
    assert places(outcome) == {(i, j) for i in range(32, 72) for j in range(8, 16)} and not outcome.truncated
    assert outcome.wrong[0].error == pytest.approx(abs(a @ b - c).max())
    assert "320 entries are wrong. Those that were found lie within c[32:72, 8:16]" in str(outcome)
    assert "More than 1,024" in str(gpucc.check(a, b, c + 1))


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u4", "i8", "u8"])
@pytest.mark.parametrize("wraps", [False, True])
def test_integers_must_be_exact_in_their_lowest_bit_and_their_highest(rng, dtype, wraps):
    limits = np.iinfo(dtype)
    low, high = (limits.min, limits.max) if wraps else (max(limits.min, -2), 2)
    a, b = rng.integers(low, high, (2, 25, 25), dtype, endpoint=True)
    assert gpucc.check(a, b, a @ b) and gpucc.check(a, b, (a @ b).astype(a.dtype.newbyteorder()))
    for bit in 0, limits.bits - 1:
        c = a @ b
        c[7, 2:4] ^= np.array(1, dtype) << np.array(bit, dtype)  # two top bits would cancel in a plain sum
        outcome = gpucc.check(a, b, c)
        assert places(outcome) == {(7, 2), (7, 3)}
        assert all((x.expected, x.error) == ((a @ b)[x.index], 2**bit) for x in outcome.wrong)


def test_integers_wrap_in_the_type_of_c(rng):
    a, b = rng.integers(-128, 128, (2, 20, 20), "i1")
    assert gpucc.check(a, b, a.astype("i4") @ b) and gpucc.check(a, b, a.astype("f4") @ b)
    assert gpucc.check(a > 0, b > 0, (a > 0).astype(int) @ (b > 0))
    assert not gpucc.check(a, b, (a @ b).astype("i4"))


@settings(max_examples=80)
@given(
    mutually_broadcastable_shapes(signature=np.matmul.signature, min_side=0, max_side=4, max_dims=3),
    st.sampled_from(["f8", "i8"]),
    st.booleans(),
)
def test_vectors_and_stacks_are_indexed_as_c_is(monkeypatch, rng, shapes, dtype, singly):
    monkeypatch.setattr(gpucc.frontend.checking, "_ENTRIES_AT_ONCE", 1 if singly else 150)
    a, b = ((9 * rng.standard_normal(shape)).astype(dtype) for shape in shapes.input_shapes)
    c = np.array(a @ b)
    assert gpucc.check(a, b, c)
    if c.size:
        index = tuple(int(rng.integers(size)) for size in c.shape)
        c[index] += 1
        assert places(gpucc.check(a, b, c)) == {index}


def test_arrays_are_checked_on_their_device(place, rng):
    a, b = gaussian(rng, 20, 6, 8, "f4")
    a[3], c = 0, a @ b
    c[3], c[17, 5] = 0, 9
    x, y, z = map(place.put, (a, b, c))
    assert places(gpucc.check(x, y, z)) == places(gpucc.check(a, b, z)) == {(17, 5)}


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((np.ones((2, 3)), np.ones((2, 3)), np.ones((2, 3))), {}, ValueError, "size 2 is different from 3"),
        ((np.ones((2, 3)), np.ones(3), np.ones((2, 1))), {}, ValueError, r"c has shape \(2, 1\).*\(2,\)"),
        (([1], ["x"], 1), {}, TypeError, "b is of dtype <U1"),
        (([True], [True], True), {}, TypeError, "counts"),
        (([1], [1], 1), {"rtol": 0.1}, gpucc.SettingError, "exact"),
        (([1.0], [1], 1), {"rtol": -1}, gpucc.SettingError, "rtol=-1"),
    ],
)
def test_what_cannot_be_checked_raises(arguments, options, error, message):
    with pytest.raises(error, match=message):
        gpucc.check(*arguments, **options)
