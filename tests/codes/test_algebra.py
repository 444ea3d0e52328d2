"""The codes in exact arithmetic, from their definitions, and the floating-point schemes against those."""

import itertools

import numpy as np
import pytest
import sympy as sp

from gpucc import Entangled, MatDot, PolyDot, Polynomial
from gpucc.codes.polynomial import HALF_TURN

x = sp.Symbol("x")
T, U = sp.chebyshevt, sp.chebyshevu
GRIDS = [(1, 1, 1), (3, 1, 1), (1, 3, 3), (2, 2, 2), (3, 2, 2), (2, 3, 2), (2, 1, 3)]  # s, rows, columns


def monomial(s, rows, columns):
    """Dutta et al.: A[i,j] goes with x^(tj+i), and B[k,l] with x^(t(2s−1)l + t(s−1−k))."""
    t = rows
    return lambda i, j: x ** (t * j + i), lambda k, m: x ** (t * (2 * s - 1) * m + t * (s - 1 - k))


def chebyshev(s, rows, columns):
    y, w = T(rows, x), T(rows * (2 * s - 1), x)

    def p(j):
        return sp.sqrt(2) * T(j, y) if j else sp.S.One

    return lambda i, j: T(i, x) * p(j), lambda k, m: p(k) * T(m, w)


def entangled(s, rows, columns):
    return (
        lambda i, j: (2 if j else 1) * T(j, x) * T(i, T(s, x)),
        lambda k, m: U(s - 1 - k, x) * T(m, T(s * rows, x)),
    )


FAMILIES = {
    "monomial": (monomial, lambda s, t: PolyDot(s, t, basis="monomial")),
    "chebyshev": (chebyshev, PolyDot),
    "entangled": (entangled, Entangled),
}


def cells(*sizes):
    return list(itertools.product(*map(range, sizes)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("grid", GRIDS)
def test_k_results_determine_c_and_fewer_would_not(family, grid):
    """Each term A[i,j] @ B[k,l] has a polynomial. A tile must be one linear function of their sum."""
    (s, rows, columns), (define, code) = grid, FAMILIES[family]
    of_a, of_b = define(*grid)
    needed, terms = code(s, (rows, columns)).threshold, cells(rows, s, s, columns)
    polynomials = [sp.Poly(sp.expand(of_a(i, j) * of_b(k, m)), x) for i, j, k, m in terms]
    assert max(p.degree() for p in polynomials) == needed - 1  # so K values give the sum, and K − 1 do not

    # A term is √2 times a rational one, or rational. Those with j = k are rational; others may be scaled.
    rational = [p if p.LC().is_rational else sp.Poly(p / sp.sqrt(2), x) for p in polynomials]
    system = sp.Matrix([[p.coeff_monomial(x**d) for d in range(needed)] for p in rational])
    wanted = sp.Matrix(
        [[int(j == k and (i, m) == tile) for tile in cells(rows, columns)] for i, j, k, m in terms]
    )
    assert system.row_join(wanted).to_DM().rank() == system.to_DM().rank()


@pytest.mark.parametrize(("s", "t"), [(1, 2), (2, 2), (3, 2), (2, 3)])
def test_rational_blocks_are_recovered_exactly_as_the_paper_says(s, t, rng):
    a = sp.Matrix(rng.integers(-9, 10, (t, s))) / 7
    b = sp.Matrix(rng.integers(-9, 10, (s, t))) / 3
    of_a, of_b = monomial(s, t, t)
    p_a = sum(a[i, j] * of_a(i, j) for i, j in cells(t, s))
    p_b = sum(b[k, m] * of_b(k, m) for k, m in cells(s, t))
    points = [sp.Rational(r + 1, 5) for r in range(PolyDot(s, t).threshold)]
    values = sp.Matrix([(p_a * p_b).subs(x, point) for point in points])
    vandermonde = sp.Matrix([[point**d for d in range(len(points))] for point in points])
    p_c = vandermonde.to_DM().to_field().lu_solve(values.to_DM().to_field()).to_Matrix()
    assert sp.Matrix(t, t, lambda i, m: p_c[t * (2 * s - 1) * m + t * (s - 1) + i]) == a * b


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("grid", GRIDS)
def test_the_schemes_coefficients_are_the_definitions(family, grid):
    (s, rows, columns), (define, code) = grid, FAMILIES[family]
    of_a, of_b = define(*grid)
    scheme = code(s, (rows, columns))._scheme
    points = scheme.points(scheme.threshold + 2)[::3]
    for point, alpha, beta in zip(points, *scheme.coefficients(points), strict=True):
        angle = (sp.pi * point / HALF_TURN).evalf(40)
        at, common = {x: sp.cos(angle)}, sp.sin(angle) if family == "entangled" else 1
        exact_alpha = sp.Matrix(rows, s, of_a).subs(at).evalf(40)
        exact_beta = (sp.Matrix(s, columns, of_b).subs(at) * common).evalf(40)
        np.testing.assert_allclose(alpha, np.array(exact_alpha, float), rtol=0, atol=4e-15)
        np.testing.assert_allclose(beta, np.array(exact_beta, float), rtol=0, atol=4e-15)


def test_thresholds_are_the_published_ones():
    assert [PolyDot(s, t).threshold for s, t in [(2, 2), (2, 4), (25, 2), (10, 5)]] == [12, 48, 196, 475]
    assert (MatDot(5).threshold, Polynomial(3).threshold, Entangled(4, 4).threshold) == (9, 9, 67)
