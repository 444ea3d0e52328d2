"""Operands, and the manual's error bounds against products in extended precision."""

import numpy as np

SHAPE = 64, 256, 48  # the planner trusts Strassen's algorithm only with an inner dimension about this long


def gaussian(rng, shape=SHAPE, dtype=np.float64, stack=()):
    m, k, n = shape

    def draw(size):
        x = rng.standard_normal(size)
        return (x + 1j * rng.standard_normal(size) if np.dtype(dtype).kind == "c" else x).astype(dtype)

    return draw((*stack, m, k)), draw((*stack, k, n))


def multiplications(a, b):
    """Those of a plain product."""
    return a.size * b.shape[-1]


def assert_normwise(c, a, b):
    assert (_errors(c, a, b) <= _normwise_bound(a, b)).all()


def assert_both_bounds(c, a, b):
    errors, sizes = _errors(c, a, b), abs(a).astype(float) @ abs(b).astype(float)
    assert (errors <= _normwise_bound(a, b)).all()
    assert (errors <= (1e-10 if _is_double(a, b) else 1e-3) * sizes).all()


def _is_double(a, b):
    return np.result_type(a, b).char in "dD"


def _normwise_bound(a, b):
    rows, columns = (np.linalg.norm(_extended(x), axis=axis, keepdims=True) for x, axis in [(a, -1), (b, -2)])
    return (1e-12 if _is_double(a, b) else 2e-5) * rows * columns


def _errors(c, a, b):
    exact = _extended(a) @ _extended(b)
    assert c.shape == exact.shape and c.dtype == np.result_type(a, b)
    return abs(c - exact)


def _extended(x):
    return x.astype(np.promote_types(x.dtype, np.longdouble))
