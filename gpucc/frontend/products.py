"""A batch of products in any numeric dtype, from the engine's four floating-point ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucc.devices import Array
from gpucc.engine import Runtime, Ticket
from gpucc.frontend.factor import Factor, plain_product
from gpucc.frontend.integers import multiply_integers

BLAS_TYPES = "fdFD"


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """The dtype in which workers take a product of ``dtype``, or None if they cannot."""
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.char == "e":
        return np.dtype(np.float32)
    return np.dtype(dtype.char) if dtype.char in BLAS_TYPES else None


def multiply(
    runtime: Runtime, ticket: Ticket, a: Factor, b: Factor, dtype: np.dtype[Any], *, direct: bool
) -> Array:
    """``a @ b`` as a new array of ``dtype``, to which both cast safely. Only ``a`` may be resident."""
    if dtype.kind in "biu":
        return multiply_integers(runtime, ticket, a, b, dtype, direct=direct)
    xp, work = a.device.xp, working_dtype(dtype)
    assert work is not None
    # The flags that these steps raise are not NumPy's, and must not trip a caller's errstate(all="raise").
    with np.errstate(all="ignore"):
        left, right = a.cast(work), b.cast(work)
        c = plain_product(left, right) if direct else runtime.multiply(left, right, ticket)
        if not direct and b.is_whole() and a.is_whole():
            # BLAS is exact on counts and the like, and people rely on it. The true product is whole, so
            # rounding removes any error below 1/2. Adding zero turns a rounded -1e-16 into +0.
            xp.rint(c, out=c)
            c += 0
    return c.astype(dtype, copy=False)
