"""Equilibration: powers of two that bring A's rows and B's columns to about unit norm before they are mixed.

A line that cannot be scaled is *special*: it holds NaN or infinity, or its products come so near the ends of
the floating-point range that the decode's rounding noise could overflow, or underflow could pass for noise.
It is encoded as zeros, so that it contaminates nothing, and its part of C is multiplied directly.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc.devices import Array, Buffer, device_of
from gpucc.devices.base import Doubles

Mask = NDArray[np.bool_]


class Lines(NamedTuple):
    """The rows of A or the columns of B. Each array is ``(batch, lines)``."""

    norms: Doubles
    special: Mask
    down: Doubles  # 0 for zero and special lines
    up: Doubles  # undoes ``down``
    angles: Doubles  # at least those between the absolute values and the all-ones vector; -π/2 if not scaled


class Scanned(NamedTuple):
    """Both operands, whole and in the type of their product, with their lines."""

    a: Buffer
    b: Buffer
    rows: Lines
    columns: Lines


def safe_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Below it subnormal entries matter, and a GPU may flush them. The headroom above is for the checks."""
    info = np.finfo(dtype)
    return 2.0 ** (info.minexp + info.nmant + 16), 2.0 ** (info.maxexp - 24)


def equilibrate(
    norms: Doubles, sums: Doubles, length: int, dtype: np.dtype[Any], partner: Lines | None
) -> Lines:
    """Scales for lines of these 2-norms and 1-norms.

    Given A's rows as ``partner``, products must stay in range too.
    """
    least, most = safe_range(dtype)
    ordinary = (norms >= least) & (norms < most)
    if partner is not None:
        largest = partner.up.max(axis=1, keepdims=True)
        smallest = partner.up.min(axis=1, keepdims=True, where=partner.up > 0, initial=np.inf)
        with np.errstate(all="ignore"):
            ordinary &= (norms * largest < most * 2.0**16) & (norms * smallest >= least)
    exponents = np.frexp(np.where(ordinary, norms, 1.0))[1]
    factors = ordinary.astype(np.float64)
    with np.errstate(all="ignore"):
        angles = np.where(ordinary, np.arccos(sums / norms * (0.9999 / math.sqrt(length))), -math.pi / 2)
    down, up = np.ldexp(factors, -exponents), np.ldexp(factors, exponents)
    return Lines(norms, ~ordinary & (norms != 0), down, up, angles)


def patch(a: Array, b: Array, c: Array, rows: Mask, columns: Mask) -> None:
    """Overwrite the special rows and columns of ``c`` with those of the plain product."""
    items = np.flatnonzero(rows.any(axis=1) | columns.any(axis=1))
    if not items.size:
        return
    device = device_of(c)
    xp = device.xp
    with device.activate():
        a, b = device.cast(a, c.dtype), device.cast(b, c.dtype)
        if len(c) > 1:
            chosen = xp.asarray(items)
            c[chosen] = device.matmul(a[chosen], b[chosen])
        elif rows.mean() + columns.mean() >= 0.5:
            c[...] = device.matmul(a, b)
        else:
            if rows.any():
                chosen = xp.asarray(_at_least_two(rows[0]))
                c[:, chosen] = device.matmul(a[:, chosen], b)
            if columns.any():
                chosen = xp.asarray(_at_least_two(columns[0]))
                c[:, :, chosen] = device.matmul(a, b[:, :, chosen])


def _at_least_two(mask: Mask) -> NDArray[np.intp]:
    """One line would go to another BLAS routine, which may turn a complex infinity into another NaN."""
    lines = np.flatnonzero(mask)
    return lines if len(lines) > 1 else np.unique([lines[0], (lines[0] + 1) % len(mask)])
