"""Operands of other libraries: an engine that was asked for is used, or the call says why not."""

import copy
import itertools
import pickle
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gpucc
from gpucc.devices import CPU

pytestmark = pytest.mark.filterwarnings("error:numpy.* took this product")

A, B = np.arange(12.0).reshape(3, 4), np.arange(8).reshape(4, 2)
LEFT = pd.DataFrame(A, index=pd.Index([*"xyz"], name="rows"), columns=[*"abcd"])
RIGHT = pd.DataFrame(B, index=[*"dbca"], columns=[2001, 2002])
PRODUCTS = {
    "matmul": lambda library, a, b: library.matmul(a, b),
    "dot": lambda library, a, b: library.dot(a, b),
    "tensordot": lambda library, a, b: library.tensordot(a, b, 1),
    "einsum": lambda library, a, b: library.einsum("ij,jk", a, b),
}
each_product = pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)


def assert_same(c, expected):
    assert type(c) is type(expected)
    if isinstance(c, pd.DataFrame):
        pd.testing.assert_frame_equal(c, expected)
    elif isinstance(c, pd.Series):
        pd.testing.assert_series_equal(c, expected)
    else:
        assert_array_equal(c, expected, strict=True)


def test_pandas_operands_are_aligned_coded_and_labelled(host_coded):
    lefts, rights = [LEFT, LEFT.loc["y"], A, A[0].tolist()], [RIGHT, RIGHT[2002], B, B[:, 0]]
    for count, (a, b) in enumerate(itertools.product(lefts, rights), 1):
        assert_same(host_coded.matmul(a, b), np.matmul(a, b))
        assert_same(host_coded.submit(a, b).result(), np.matmul(a, b))
        assert host_coded.stats().jobs == 2 * count
    assert host_coded.plan(LEFT, RIGHT).code == gpucc.PolyDot(2, 2)


def test_labels_that_do_not_match_raise_as_in_pandas(host_coded):
    with pytest.raises(ValueError, match="not aligned"):
        host_coded.matmul(LEFT, RIGHT.rename(index={"a": "e"}))
    with pytest.raises(ValueError, match=r"\(3, 4\) vs \(3, 4\)"):
        host_coded.matmul(LEFT, A)


@each_product
def test_a_liar_cannot_spoil_a_product_of_tables_or_dask_arrays(product):
    workers = [gpucc.SimulatedWorker("cpu", corrupt_after=0), gpucc.Worker("cpu")]
    for a, b in (LEFT, RIGHT), (da.from_array(A, chunks=2), B):
        engine = gpucc.Engine(workers, code=gpucc.Uncoded(2), policy="uniform", verify=True)
        with engine, gpucc.use_engine(engine):
            c, expected = product(gpucc, a, b), product(np, a, b)
            assert engine.stats().jobs
        assert_same(c, expected)
        assert getattr(c, "chunks", None) == getattr(expected, "chunks", None)


def test_dask_vectors_give_a_dask_scalar(host_coded):
    x = da.arange(5.0, chunks=2)
    assert_same(host_coded.matmul(x, x), np.matmul(x, x))


@each_product
def test_the_default_engine_leaves_dask_arrays_lazy(product):
    def fail(block):
        raise AssertionError("it was computed")

    a = da.from_array(A).map_blocks(fail, meta=A[:0, :0])
    assert product(gpucc, a, B).shape == (3, 2)


@each_product
def test_a_dask_array_beyond_memory_stays_lazy_and_says_so(host_coded, monkeypatch, product):
    monkeypatch.setattr(CPU, "available_memory", lambda: 100)
    with gpucc.use_engine(host_coded), pytest.warns(RuntimeWarning, match="fits in memory.*out="):
        assert_allclose(product(gpucc, da.from_array(A), B), A @ B)


@pytest.mark.parametrize(
    ("a", "reason"),
    [
        (LEFT.astype("Float64"), r"DataFrame.*to_numpy"),
        (A.view(np.recarray), r"recarray.*asarray"),
        (A.astype(object), "dtype object"),
        (da.from_array(A)[da.ones(3, dtype=bool)], "known sizes"),
    ],
)
def test_what_bypasses_the_engine_says_why_at_the_callers_line(host_coded, a, reason):
    with pytest.warns(RuntimeWarning, match=f"without the engine.*{reason}") as caught:
        c = host_coded.matmul(a, B)
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(c, np.matmul(a, B))
    assert_same(gpucc.matmul(a, B), c)  # and the default engine says nothing


def test_types_that_numpy_casts_before_it_multiplies_are_coded(host_coded):
    a = A.astype(pytest.importorskip("ml_dtypes").bfloat16)
    assert_same(host_coded.matmul(a, a.T), np.matmul(a, a.T))
    assert host_coded.stats().jobs == 1


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_sparse_operand_is_refused_with_the_remedy(host_coded, kind):
    calls = [partial(product, gpucc) for product in PRODUCTS.values()]
    for call in [
        *calls,
        host_coded.matmul,
        host_coded.submit,
        host_coded.plan,
        lambda a, b: gpucc.check(a, b, A @ B),
    ]:
        for pair in (kind(A), B), (A, kind(B)):
            with pytest.raises(TypeError, match=rf"sparse {kind.__name__}.*toarray"):
                call(*pair)


@pytest.mark.parametrize("save", [pickle.dumps, copy.deepcopy])
def test_an_engine_says_why_it_cannot_be_pickled(direct, save):
    with pytest.raises(TypeError, match=r"Engine cannot be pickled.*make an Engine where"):
        save({"engine": direct})
    assert_allclose(direct.matmul(A, B), A @ B)
