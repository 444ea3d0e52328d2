"""Parities over a group of stripes: any ``e`` of them restore any ``e`` missing stripes.

The code is that whose check matrix has the lowest real harmonics as its rows, sampled at equal steps, one
column for each stripe and parity. Any ``count`` of those columns are independent, and they are as far from
dependent as real columns can be made by a formula.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpucc import blas
from gpucc.codes.scheme import Doubles


class Parity(NamedTuple):
    """One of ``count`` weighted sums of some stripes."""

    stripes: tuple[int, ...]
    count: int  # type: ignore[assignment]
    row: int

    @property
    def weights(self) -> Doubles:
        return parity_weights(len(self.stripes), self.count)[self.row]


Part = int | Parity  # what one shard holds; a number is a plain stripe


class Solution(NamedTuple):
    """``missing = inverse @ (parities - known_weights @ known)``."""

    inverse: Doubles
    known_weights: Doubles  # (parities, known stripes)
    amplification: float  # of one plain product's rounding error, for the worst missing stripe
    gain: float  # the same if every error has the worst sign


class Recovery(NamedTuple):
    """The missing stripes of one group, and as many of its parities."""

    missing: tuple[int, ...]
    parities: tuple[Parity, ...]

    @property
    def known(self) -> tuple[int, ...]:
        return tuple(stripe for stripe in self.parities[0].stripes if stripe not in self.missing)

    def solve(self) -> Solution:
        stripes, count, _ = self.parities[0]
        rows = tuple(parity.row for parity in self.parities)
        return _solve(len(stripes), count, rows, tuple(map(stripes.index, self.missing)))


@lru_cache(maxsize=256)
@blas.guarded
def parity_weights(width: int, count: int) -> Doubles:
    """``(count, width)``, with 1 as each row's largest size. Random signs keep like stripes apart."""
    length = width + count
    angles = 2 * np.pi * np.arange(length) / length
    frequencies = np.arange(count - 1, -1, -2)[:, None] / 2
    checks = np.vstack([np.cos(frequencies * angles), np.sin(frequencies * angles)])[:count]
    is_parity = np.isin(np.arange(length), np.arange(count) * length // count)
    weights = np.linalg.solve(checks[:, is_parity], checks[:, ~is_parity])
    signs = np.random.default_rng(width).choice([-1.0, 1.0], width)
    return weights / abs(weights).max(axis=1, keepdims=True) * signs


@lru_cache(maxsize=4096)
@blas.guarded
def _solve(width: int, count: int, rows: tuple[int, ...], missing: tuple[int, ...]) -> Solution:
    weights = parity_weights(width, count)[list(rows)]
    inverse = np.linalg.inv(weights[:, list(missing)]).astype(np.float64)
    known = np.delete(weights, missing, axis=1)

    def total(order: int) -> float:
        terms = np.hstack([inverse * np.linalg.norm(weights, order, axis=1), inverse @ known])
        return float(np.linalg.norm(terms, order, axis=1).max())

    # Rows are scaled to norms in [½, 1), so one may be twice another.
    return Solution(inverse, known, total(2), 2 * total(1))
