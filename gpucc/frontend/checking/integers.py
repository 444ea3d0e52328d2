"""The search for wrong entries in a product of integers, which wraps around in the type of C."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.frontend.checking.outcome import WrongEntry

_CERTAINTY = 30  # guessed: a wrong row escapes with a chance of 2⁻³⁰ at most
_ROWS_AT_ONCE = 16  # guessed


def wrong_integers(a: NDArray[Any], b: NDArray[Any], c: NDArray[Any]) -> Iterator[WrongEntry]:
    """Freivalds' check modulo a power of two. The three are stacks of matrices on the host.

    A random probe misses errors that are all multiples of 2ᵛ with a chance of 2ᵛ over the modulus. So one
    probe modulo 2⁶⁴ will do for small numbers, whereas errors in the top bit of a sum that wraps take many.
    """
    dtype, limits = c.dtype.newbyteorder("="), np.iinfo(c.dtype)
    (least_a, most_a), (least_b, most_b), (least_c, most_c) = map(_extremes, (a, b, c))
    corners = [a.shape[2] * x * y for x in (least_a, most_a) for y in (least_b, most_b)]
    if limits.min <= min(corners) and max(corners) <= limits.max:
        ring, spare_bits = (
            np.dtype(np.uint64),
            64 - (max(most_c, *corners) - min(least_c, *corners)).bit_length(),
        )
    else:
        ring, spare_bits = np.dtype(f"u{dtype.itemsize}"), 0
    count = -(-_CERTAINTY // (spare_bits + 1))
    x = np.random.default_rng().integers(
        np.iinfo(ring).max, size=(1, count, b.shape[2]), dtype=ring, endpoint=True
    )
    a, b = _in_ring(a, ring), _in_ring(b, ring)
    suspects = (_times(_in_ring(c, ring), x) != _times(a, _times(b, x))).any(axis=1)

    for item in np.flatnonzero(suspects.any(axis=1)):
        rows = np.flatnonzero(suspects[item])
        for some in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
            right = np.einsum("ik,kj->ij", a[item, some], b[item]).astype(dtype)
            for line, column in np.argwhere(right != c[item, some]):
                found, expected = int(c[item, some[line], column]), int(right[line, column])
                yield WrongEntry((int(item), some[line], column), found, expected, abs(found - expected), 0)


def _extremes(x: NDArray[Any]) -> tuple[int, int]:
    return int(x.min(initial=0)), int(x.max(initial=0))


def _in_ring(x: NDArray[Any], ring: np.dtype[Any]) -> NDArray[Any]:
    return x.view(ring) if x.dtype == f"i{ring.itemsize}" else x.astype(ring, copy=False)


def _times(matrices: NDArray[Any], probes: NDArray[Any]) -> NDArray[Any]:
    """Each matrix times each probe, where probes are rows. For integers, einsum has the quickest loops."""
    return np.einsum("...ij,...pj->...pi", matrices, probes)
