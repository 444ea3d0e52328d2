"""dot, tensordot, einsum and transpose beside NumPy's, on a coded engine with a dead worker."""

from functools import partial

import numpy as np
import opt_einsum
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpucc
from tests.frontend.equations import SIZES, arrays, einsums, filled, tensordots

DTYPES = ["f8", "f8", "f4", "c16", "i8", "i1", "u1", "?"]


def assert_as_numpy(name, engine, *arguments, out=None, **options):
    """The same values and type, or the same error."""
    outs = [{} if out is None else {"out": out.copy(order="K")} for _ in range(2)]
    ours = partial(getattr(gpucc, name), *arguments, engine=engine, **options, **outs[0])
    try:
        expected = getattr(np, name)(*arguments, **options, **outs[1])
    except (ValueError, TypeError, LookupError) as error:
        with pytest.raises(type(error)) as raised:
            ours()
        assert str(raised.value) == str(error)
        assert out is None or np.array_equal(outs[0]["out"], out)
        return None
    c = ours()
    assert type(c) is type(expected) and (out is None or c is outs[0]["out"])
    assert_array_equal(c, expected, strict=True)
    return c


@settings(max_examples=300)
@given(einsums(DTYPES))
def test_einsum_is_numpys(host_coded, case):
    assert_as_numpy("einsum", host_coded, case[0], *case[1])


@pytest.mark.filterwarnings("ignore:Casting complex values")
@settings(max_examples=100)
@given(einsums(["f4", "i1", "f8"], faults=False), st.data())
def test_einsums_options_are_numpys(host_coded, case, data):
    subscripts, operands = case
    options = data.draw(
        st.fixed_dictionaries(
            {},
            optional={
                "dtype": st.sampled_from(["f8", "f4", "i8", "c16"]),
                "casting": st.sampled_from(["no", "same_kind", "unsafe"]),
                "order": st.sampled_from("CF"),
            },
        )
    )
    shape = [data.draw(st.sampled_from([n] * 7 + [1, 5])) for n in np.einsum(subscripts, *operands).shape]
    out = data.draw(st.sampled_from([None, np.ones(shape, "f8"), np.ones(shape, "f4")]))
    c = assert_as_numpy("einsum", host_coded, subscripts, *operands, out=out, **options)
    if c is not None and out is None and "order" in options and len(operands) > 1:
        assert c.flags[options["order"]]


@given(tensordots(DTYPES))
def test_tensordot_is_numpys(host_coded, case):
    assert assert_as_numpy("tensordot", host_coded, *case).flags.c_contiguous


@settings(max_examples=150)
@given(st.lists(st.lists(SIZES, max_size=3), min_size=2, max_size=2).flatmap(lambda s: arrays(s, DTYPES)))
def test_dot_is_numpys(host_coded, operands):
    assert_as_numpy("dot", host_coded, *operands)


A, B = np.arange(12.0).reshape(3, 4), np.arange(20.0).reshape(4, 5)


@pytest.mark.parametrize(
    "axes",
    [
        0,
        1,
        2,
        3,
        -1,
        (1, 0),
        [[1], 0],
        ([0], [0]),
        ([1, 1], [0, 0]),
        ([1], [0, 1]),
        ([2], [0]),
        (1, 0, 0),
        1.0,
    ],
    ids=str,
)
def test_tensordot_reads_its_axes_as_numpy_does(host_coded, axes):
    assert_as_numpy("tensordot", host_coded, A, B, axes)


@pytest.mark.parametrize(
    "out", [np.ones((3, 5)), np.ones((3, 5), "f"), np.ones((5, 3)).T, np.ones((3, 6)), np.ones((1, 3, 5))]
)
def test_dot_writes_only_to_an_out_that_numpy_would(host_coded, out):
    assert_as_numpy("dot", host_coded, A, B, out=out)


@pytest.mark.parametrize(
    "arguments",
    [
        (A, [0, 1], B, [1, 2]),
        (A, [30, 1], B, [1, 2]),
        (A, [..., 1], B, [np.int64(1), 2], [2, ...]),
        (A, [0, 1], B, [1, 52]),
        (" i j , j k -> k i ", A, B),
        (b"ij,jk", A, B),
        ("ij,,jk", A.tolist(), 2, B),
        ("ij,jk->ii", A, B),
        ("ij,jk->l", A, B),
        ("ij,jk", A),
        ("ijk,jk", A, B),
        ("i$,jk", A, B),
        ("ii,jk", A, B),
        ("i..,jk", A, B),
        (),
    ],
)
def test_einsum_reads_its_subscripts_as_numpy_does(host_coded, arguments):
    assert_as_numpy("einsum", host_coded, *arguments)


@pytest.mark.parametrize(
    "optimize",
    [
        True,
        "greedy",
        "optimal",
        ("greedy", 4),
        ["einsum_path", (0, 2), (0, 1)],
        ["einsum_path", (0, 1, 2)],
        "?",
    ],
    ids=str,
)
def test_einsum_takes_numpys_ways_to_optimize(host_coded, optimize):
    assert_as_numpy("einsum", host_coded, "ij,jk,lk->il", A, B, B, optimize=optimize)


def test_einsum_takes_a_chain_in_its_cheapest_order(host_coded, rng, monkeypatch):
    shapes, session = [], host_coded._session
    matmul = session.matmul
    monkeypatch.setattr(session, "matmul", lambda a, b, *rest: shapes.append(b.shape) or matmul(a, b, *rest))
    a, b, x = rng.standard_normal((50, 60)), rng.standard_normal((60, 70)), rng.standard_normal(70)
    assert_allclose(gpucc.einsum("ij,jk,k", a, b, x, engine=host_coded), a @ b @ x, atol=1e-9)
    assert shapes == [(70, 1), (60, 1)]


def test_each_product_is_coded_and_a_stack_is_one_job(host_coded, rng):
    a, b = rng.standard_normal((2, 3, 4, 4))
    for jobs, call in enumerate([gpucc.dot, gpucc.tensordot, partial(gpucc.einsum, "bij,bkj->kbi")], 1):
        call(a, b.T if call is gpucc.tensordot else b, engine=host_coded)
        assert host_coded.stats().jobs == jobs


def test_half_precision_is_rounded_only_at_the_end(host_coded):
    a, small = np.full((4, 4), 200, "f2"), np.full((4, 4), 2.0**-10, "f2")
    c = gpucc.einsum("ij,jk,kl", a, a, small, engine=host_coded, optimize=["einsum_path", (0, 1), (0, 1)])
    assert_array_equal(c, np.full((4, 4), 625, "f2"), strict=True)  # a @ a alone would overflow


def test_one_operand_gives_a_view(host_coded):
    a = np.eye(3)
    assert np.shares_memory(gpucc.einsum("ii->i", a, engine=host_coded), a)
    assert np.shares_memory(gpucc.transpose(a), a)


def test_a_resident_matrix_is_multiplied_by_its_own_engine(host_coded):
    with host_coded.resident(A) as w:
        jobs = host_coded.stats().jobs
        assert_allclose(gpucc.dot(w, B), A @ B)
        assert_allclose(gpucc.einsum("ij,ik", w, A), A.T @ A)
        assert_allclose(gpucc.tensordot(gpucc.transpose(w), A, 1), A.T @ A)
        assert host_coded.stats().jobs >= jobs + 3


@pytest.mark.parametrize(
    "subscripts", ["ij,jk,kl->li", "bij,bjk,k->bi", "iij,jk->k", "i,j->ji", "ij,ij,ij->"]
)
def test_opt_einsum_takes_gpucc_as_its_backend(host_coded, rng, subscripts):
    operands = [rng.standard_normal((4,) * len(word)) for word in subscripts.partition("->")[0].split(",")]
    expected = np.einsum(subscripts, *operands)
    expression = opt_einsum.contract_expression(subscripts, *(x.shape for x in operands))
    with gpucc.use_engine(host_coded):
        assert_allclose(opt_einsum.contract(subscripts, *operands, backend="gpucc"), expected, atol=1e-10)
        assert_allclose(expression(*operands, backend="gpucc"), expected, atol=1e-10)
        if expected.ndim:
            out = np.empty_like(expected)
            opt_einsum.contract(subscripts, *operands, backend="gpucc", out=out)
            assert_allclose(out, expected, atol=1e-10)
    assert bool(host_coded.stats().jobs) == (subscripts != "i,j->ji")


def test_arrays_stay_on_their_device(coded, place, rng):
    a, b = filled(rng, (3, 3, 4), "f8"), filled(rng, (4, 3), "f8")
    x, y, out = place.put(a), place.put(b), place.put(np.zeros((3, 3, 3)))
    with gpucc.use_engine(coded):
        assert gpucc.dot(x, y, out) is out
        pairs = [
            (out, np.dot(a, b)),
            (gpucc.dot(x, 2), 2 * a),
            (gpucc.tensordot(x, y, ([2, 0], [0, 1])), np.tensordot(a, b, ([2, 0], [0, 1]))),
            (gpucc.einsum("iij,jk,lk->l", x, y, y), np.einsum("iij,jk,lk->l", a, b, b)),
            (gpucc.transpose(x, (-1, 0, 1)), a.transpose(2, 0, 1)),
        ]
    for c, expected in pairs:
        assert_array_equal(place.get(c), expected, strict=True)
    with pytest.raises(ValueError, match="not aligned"):
        gpucc.dot(y, y)
    if not place.is_host:
        with pytest.raises(TypeError, match="operand 1 is on cpu"):
            gpucc.dot(x, b)
