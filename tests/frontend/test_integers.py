import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gpucc.arithmetic.digits import cut_limbs
from gpucc.devices import CPU

WIDTHS = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]


def full_range(rng, shape, dtype):
    info = np.iinfo(dtype)
    x = rng.integers(info.min, info.max, shape, dtype, endpoint=True)
    x[0], x[-1] = info.min, info.max
    return x


@settings(max_examples=200)
@given(
    a=st.integers(-(2**63), 2**63 - 1),
    b=st.integers(-(2**63), 2**63 - 1),
    shifts=st.tuples(st.integers(0, 63), st.integers(0, 63)),
    bits=st.sampled_from([8, 16, 32, 64]),
    room=st.integers(2, 53).flatmap(lambda e: st.integers(max(4, 2 ** (e - 1)), 2**e)),
    resident=st.booleans(),
)
def test_limbs_fit_their_room_and_rebuild_the_product(a, b, shifts, bits, room, resident):
    a, b = a >> shifts[0], b >> shifts[1]
    scheme = cut_limbs(abs(a), abs(b), bits, room, resident)
    total = 0
    for i, j in scheme.pairs:
        x = int(scheme.a.cuts(np.dtype(float))[i].of(np.array([a]), CPU)[0])
        y = int(scheme.b.cuts(np.dtype(float))[j].of(np.array([b]), CPU)[0])
        assert abs(x) <= scheme.a.bound
        assert abs(y) <= scheme.b.bound
        total += x * y << scheme.a.width * i + scheme.b.width * j
    assert scheme.a.bound * scheme.b.bound <= room
    assert (total - a * b) % 2**bits == 0


def test_small_values_need_one_product_and_the_full_range_six():
    room = 2**53 // 1024
    assert len(cut_limbs(1000, 1000, 64, room).pairs) == 1
    assert len(cut_limbs(2**63, 2**63, 64, room).pairs) == 6


def test_every_width_wraps_as_numpy_does_when_coded(coded, place, rng):
    for dtype in WIDTHS:
        a, b = full_range(rng, (9, 33), dtype), full_range(rng, (7, 33), dtype).T
        assert_array_equal(place.get(coded.matmul(place.put(a), place.put(b))), a @ b, strict=True)


@pytest.mark.parametrize("dtype", WIDTHS)
def test_every_width_wraps_as_numpy_does_by_blas(direct, rng, dtype):
    a, b = full_range(rng, (150, 160), dtype), full_range(rng, (170, 160), dtype).T
    assert_array_equal(direct.matmul(a, b), a @ b, strict=True)


@pytest.mark.parametrize("limit", [2**24, 2**53])
def test_sums_on_either_side_of_a_mantissa_are_exact(direct, limit):
    root = int((limit // 129) ** 0.5)
    for value in range(root - 2, root + 4):
        a = np.full((129, 129), value)
        assert (direct.matmul(a, a) == 129 * value * value).all()


def test_a_very_long_inner_dimension_is_exact(host_coded, rng):
    a = full_range(rng, (3, 100_003), "i2").astype("i8")
    assert_array_equal(host_coded.matmul(a, a.T), a @ a.T)


@pytest.mark.parametrize("engine", ["host_coded", "direct"])
def test_a_boolean_product_does_not_wrap_at_256_matches(request, engine, rng):
    a = rng.random((120, 256)) < 0.03
    a[0] = True
    c = request.getfixturevalue(engine).matmul(a, a.T)
    assert c.tobytes() == (a @ a.T).tobytes()


def test_zeros_times_the_full_range_are_zeros(host_coded, rng):
    a, zeros = full_range(rng, (5, 5), "u8"), np.zeros((5, 5), "u8")
    assert not host_coded.matmul(a, zeros).any()
    assert not host_coded.matmul(zeros, a).any()
