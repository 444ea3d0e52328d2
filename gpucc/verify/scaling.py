"""Equilibration: powers of two that bring A's rows and B's columns to about unit norm before they are mixed.

A line that cannot be scaled is *special*: it holds NaN or infinity, or its products come so near the ends of
the floating-point range that the decode's rounding noise could overflow, or underflow could pass for noise.
It is encoded as zeros, so that it contaminates nothing, and its part of C is multiplied directly.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc.devices import Array, Buffer, device_of
from gpucc.devices.base import Doubles

Mask = NDArray[np.bool_]

_HEADROOM = 2.0**16  # derived: of the 2²⁴ above the safe range, what a product of two norms may take


class Lines:
    """The rows of A or the columns of B, of this length, from their 2-norms and 1-norms.

    Given A's rows as ``partner``, products must stay in range too. Each array is ``(batch, lines)``, and is
    worked out when it is first asked for, since a GPU's job on ``ordinary`` lines needs none of them.
    """

    def __init__(
        self, norms: Doubles, sums: Doubles, length: int, dtype: np.dtype[Any], partner: Lines | None = None
    ) -> None:
        self.norms, self.sums, self._partner = norms, sums, partner
        self._cosine, self._safe = 0.9999 / math.sqrt(length), safe_range(dtype)
        self.least, self.most = float(np.minimum.reduce(norms, None)), float(np.maximum.reduce(norms, None))
        least, most = self._safe
        self.ordinary = least <= self.least and self.most < most  # all are scaled: none is zero or special
        if partner is not None:  # whose ``up`` is above its norms, and twice those at most
            fits = self.most * partner.most < most * (_HEADROOM / 2) and self.least * partner.least >= least
            self.ordinary &= partner.ordinary and fits

    @cached_property
    def special(self) -> Mask:
        return np.zeros(self.norms.shape, bool) if self.ordinary else ~self._scaled & (self.norms != 0)

    @cached_property
    def down(self) -> Doubles:
        """0 for zero and special lines."""
        return np.ldexp(self._scaled, -self._exponents, dtype=np.float64)

    @cached_property
    def up(self) -> Doubles:
        """Undoes ``down``."""
        return np.ldexp(self._scaled, self._exponents, dtype=np.float64)

    @cached_property
    def angles(self) -> Doubles:
        """At least those between the absolute values and the all-ones vector; -π/2 if not scaled."""
        with np.errstate(all="ignore"):
            return np.where(self._scaled, np.arccos(self.sums / self.norms * self._cosine), -math.pi / 2)

    def widest_angle(self) -> float:
        if not self.ordinary:
            return float(self.angles.max())
        return math.acos(min(1.0, np.minimum.reduce(self.sums / self.norms, None) * self._cosine))

    @cached_property
    def _scaled(self) -> Mask:
        (least, most), norms, partner = self._safe, self.norms, self._partner
        scaled = (norms >= least) & (norms < most)
        if partner is not None and not self.ordinary:
            largest = partner.up.max(axis=1, keepdims=True)
            smallest = partner.up.min(axis=1, keepdims=True, where=partner.up > 0, initial=np.inf)
            with np.errstate(all="ignore"):
                scaled &= (norms * largest < most * _HEADROOM) & (norms * smallest >= least)
        return scaled

    @cached_property
    def _exponents(self) -> NDArray[np.intc]:
        return np.frexp(self.norms if self.ordinary else np.where(self._scaled, self.norms, 1.0))[1]


class Scanned(NamedTuple):
    """Both operands, whole and in the type of their product, with their lines."""

    a: Buffer
    b: Buffer
    rows: Lines
    columns: Lines


@cache
def safe_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Below it subnormal entries matter, and a GPU may flush them. The headroom above is for the checks."""
    info = np.finfo(dtype)
    return 2.0 ** (info.minexp + info.nmant + 16), 2.0 ** (info.maxexp - 24)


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
