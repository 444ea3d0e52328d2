import copy
import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import cg, lsqr, svds

import gpucc
from gpucc.frontend.operands import operand_of


def test_products_from_either_side_follow_matmul(coded, place, rng):
    m = rng.standard_normal((7, 5)) + 1j * rng.standard_normal((7, 5))
    with coded.resident(place.put(m)) as w:
        for view, dense in ((w, m), (w.T, m.T), (w.H, m.conj().T), (w.T.H, m.conj())):
            rows, columns = view.shape
            for shape in ((columns,), (2, columns, 3)):
                x = rng.standard_normal(shape)
                assert_allclose(place.get(view @ place.put(x)), dense @ x, atol=1e-11, strict=True)
            for shape in ((rows,), (2, 3, rows)):
                x = rng.standard_normal(shape)
                assert_allclose(place.get(place.put(x) @ view), x @ dense, atol=1e-11, strict=True)


@pytest.mark.filterwarnings("ignore:numpy.matmul took this product without the engine")  # one of objects
@pytest.mark.parametrize("engine", ["host_coded", "direct"])
def test_any_two_dtypes_promote_as_in_numpy(request, engine, rng):
    for first in "?blefdg":
        m = (rng.random((6, 5)) * 9).astype(first)
        w = request.getfixturevalue(engine).resident(m)
        assert w.dtype == m.dtype
        for second in "?ledFO":
            x = (rng.random(5) * 9).astype(second)
            y, expected = w @ x, m @ x
            assert y.dtype == expected.dtype
            tolerance = {"e": 1e-3, "f": 1e-4, "F": 1e-4}.get(y.dtype.char, 1e-11)
            assert_allclose(y.astype(complex), expected.astype(complex), rtol=tolerance)


def test_integer_matrices_are_exact_and_cut_only_once(coded, place, rng, monkeypatch):
    m, x = rng.integers(-(2**63), 2**63, (2, 6, 6))
    w = coded.resident(place.put(m))
    assert_array_equal(place.get(w @ place.put(x)), m @ x)
    monkeypatch.setattr("gpucc.methods.resident.method.Placement", None)
    assert_array_equal(place.get(w @ place.put(x >> 58)), m @ (x >> 58))


def test_the_matrix_is_copied_and_placed_once(host_coded, rng, monkeypatch):
    m, x = rng.standard_normal((2, 6, 6))
    w, expected = host_coded.resident(m), m @ x
    m[:] = 0
    monkeypatch.setattr("gpucc.methods.resident.method.Placement", None)
    for y in (w @ x, w.T.T @ x, w * x, gpucc.matmul(w, x), host_coded.submit(w, x).result()):
        assert_allclose(y, expected, atol=1e-11)
    assert_allclose(copy.copy(w.T).T @ x, expected, atol=1e-11)


def test_nan_stays_in_its_row(host_coded, rng):
    m, x = rng.standard_normal((2, 6, 6))
    m[2, 3] = np.nan
    assert_allclose(host_coded.resident(m) @ x, m @ x, atol=1e-11)


def test_scipys_solvers_run_on_it(coded, place, rng):
    m, b = rng.standard_normal((9, 6)), rng.standard_normal(9)
    w = coded.resident(place.put(m))
    best = np.linalg.lstsq(m, b)[0]
    assert_allclose(lsqr(w, b, atol=1e-12, btol=1e-12)[0], best, atol=1e-9)
    assert_allclose(cg(w.H @ w, m.T @ b, rtol=1e-11)[0], best, atol=1e-9)
    assert_allclose(svds(w, k=2, rng=rng)[1][::-1], np.linalg.svdvals(m)[:2])


def test_release_frees_it_and_its_views(host_coded):
    with host_coded.resident(np.eye(4) / 3) as w:
        view = w.T
        view @ np.ones(4)
    w.release()
    for x in (w, view):
        with pytest.raises(gpucc.GpuccError, match="released"):
            x @ np.ones(4)


def test_dropping_it_frees_its_copy(host_coded):
    w = host_coded.resident(np.eye(4) / 3)
    kept = weakref.ref(operand_of(w).stack.array.base)
    del w
    host_coded.close()
    gc.collect()
    assert kept() is None


def test_an_empty_matrix_gives_zeros(host_coded):
    assert_array_equal(host_coded.resident(np.ones((3, 0))) @ np.ones(0), np.zeros(3), strict=True)


def test_bad_matrices_and_operands_are_refused(host_coded, direct):
    with pytest.raises(ValueError, match=r"2 dimensions.*\(3,\)"):
        host_coded.resident(np.ones(3))
    with pytest.raises(TypeError, match="MaskedArray"):
        host_coded.resident(np.ma.ones((3, 3)))
    w = host_coded.resident(np.ones((3, 4)))
    with pytest.raises(ValueError, match="size 3 is different from 4"):
        w @ np.ones(3)
    with pytest.raises(gpucc.GpuccError, match="engine that made it"):
        direct.matmul(w, np.ones(4))
