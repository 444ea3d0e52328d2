"""Strassen's seven products of half the size, in place of eight, and their repetition over several levels.

From V. Strassen, "Gaussian elimination is not optimal", Numerische Mathematik 13 (1969).

Winograd's variant would save a quarter of the additions, which take an eighth of the time at N = 8001, but it
has 1.7 times the error at two levels. The published rectangular schemes gave no clear gain.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from gpucc.codes.scheme import Decoding, Doubles, Point, Scheme
from gpucc.errors import AccuracyError

# For each product, the weights of the quarters 11, 12, 21 and 22: of A, of B, and in C.
OF_A, OF_B, IN_C = zip(
    ((1, 0, 0, 1), (1, 0, 0, 1), (1, 0, 0, 1)),
    ((0, 0, 1, 1), (1, 0, 0, 0), (0, 0, 1, -1)),
    ((1, 0, 0, 0), (0, 1, 0, -1), (0, 1, 0, 1)),
    ((0, 0, 0, 1), (-1, 0, 1, 0), (1, 0, 1, 0)),
    ((1, 1, 0, 0), (0, 0, 0, 1), (-1, 1, 0, 0)),
    ((-1, 0, 1, 0), (1, 1, 0, 0), (0, 0, 0, 1)),
    ((0, 1, 0, -1), (0, 0, 1, 1), (1, 0, 0, 0)),
    strict=True,
)


@cache
def _tables(levels: int) -> list[Doubles]:
    """The three tables of so many levels, each ``(7**levels, 2**levels, 2**levels)``."""
    one = [np.array(table, float).reshape(7, 2, 2) for table in (OF_A, OF_B, IN_C)]
    return (
        one
        if levels == 1
        else [np.kron(*pair).astype(float) for pair in zip(_tables(levels - 1), one, strict=True)]
    )


class StrassenProducts(Scheme):
    """Every product is needed. A late one is copied, since a parity would cost ``2**levels`` tasks."""

    copies = True

    @property
    def levels(self) -> int:
        return self.inner.bit_length() - 1

    @cached_property
    def threshold(self) -> int:
        return int(7**self.levels)

    def points(self, count: int) -> Sequence[Point]:
        return range(self.threshold)

    def coefficients(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        alpha, beta, _ = _tables(self.levels)
        return alpha[list(points)], beta[list(points)]

    def solve(self, points: tuple[Point, ...]) -> Decoding:
        weights = _tables(self.levels)[2][list(points)].reshape(len(points), -1).T
        amplification = np.linalg.norm(weights * self.noise(points), axis=1).max()
        return Decoding(points, self.all_tiles, weights, float(amplification))

    def top_up(self, points: tuple[Point, ...], amplification: float) -> Iterator[Point]:
        raise AccuracyError(f"{self.levels} levels of Strassen's products round too badly here; use fewer")

    def hedge(self, awaited: Sequence[Point], taken: Collection[Point]) -> Point:
        return awaited[-1]
