"""Codes whose first K tasks are C's own tiles."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from gpucc import blas
from gpucc.codes.scheme import Decoding, Doubles, Point, Scheme, Tile


@lru_cache(maxsize=1024)
def _parity_weights(point: Point, count: int) -> Doubles:
    """Random signs, and sizes kept away from zero so that every parity can restore every tile."""
    rng = np.random.default_rng(point)
    return rng.choice([-1.0, 1.0], count) * rng.uniform(0.5, 1.0, count)


class KhatriRao(Scheme):
    """Point ``p < K`` is a tile. Each later one is a parity ``(Σ aᵢAᵢ)(Σ bₗBₗ)``, its weights seeded by p."""

    systematic = True

    @cached_property
    def threshold(self) -> int:
        return self.rows * self.columns

    def points(self, count: int) -> Sequence[Point]:
        return range(count)

    def coefficients(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        both = np.zeros((len(points), self.rows + self.columns))
        for row, point in zip(both, points, strict=True):
            if tile := self.tiles.get(point):
                row[[tile[0], self.rows + tile[1]]] = 1.0
            else:
                row[:] = _parity_weights(point, row.size)
        return both[:, : self.rows, None], both[:, None, self.rows :]

    @blas.guarded
    def solve(self, points: tuple[Point, ...]) -> Decoding:
        """Solve for the missing tiles alone: with e of them and e parities, an e × e system."""
        missing = self._absent_tiles(points)
        if not missing:
            return Decoding(points, (), np.zeros((0, len(points))), 1.0)
        is_parity = np.asarray(points) >= self.threshold
        known, parities = np.asarray(points)[~is_parity], np.asarray(points)[is_parity].tolist()
        alpha, beta = self.coefficients(parities)
        mixes = (alpha * beta).reshape(len(parities), -1)
        weights = np.zeros((len(missing), len(points)))
        tiles = tuple(divmod(point, self.columns) for point in missing)
        inverse, _, rank, _ = np.linalg.lstsq(mixes[:, missing].T, np.eye(len(missing)))
        if rank < len(missing):
            return Decoding(points, tiles, weights, math.inf)
        inverse += inverse @ (np.eye(len(missing)) - mixes[:, missing].T @ inverse)  # one step of refinement
        weights[:, is_parity] = inverse.T
        weights[:, ~is_parity] = -inverse.T @ mixes[:, known]
        amplification = np.linalg.norm(weights * self.noise(points), axis=1).max()
        return Decoding(points, tiles, weights, float(amplification))

    def top_up(self, points: tuple[Point, ...], amplification: float) -> Iterator[Point]:
        """The missing tiles that the parities restore worst. They need no encoding, and add no noise."""
        chosen: list[Point] = []
        decoding = self.solve(points)
        while decoding.tiles and (not chosen or decoding.amplification > amplification):
            row, column = decoding.tiles[int(np.argmax(np.linalg.norm(decoding.weights, axis=1)))]
            chosen.append(row * self.columns + column)
            yield chosen[-1]
            decoding = self.solve((*points, *chosen))

    def hedge(self, awaited: Sequence[Point], taken: Collection[Point]) -> Point:
        """A new parity, unless a single tile is awaited: a copy of that costs no encoding or decoding."""
        if len(awaited) == 1 and awaited[0] < self.threshold:
            return awaited[0]
        return max(self.threshold - 1, *taken) + 1

    def _absent_tiles(self, points: Sequence[Point]) -> list[Point]:
        return sorted(set(range(self.threshold)) - set(points))


class Tiling(KhatriRao):
    """The tiles alone. Spare tasks are copies."""

    copies = True

    def points(self, count: int) -> Sequence[Point]:
        return range(self.threshold)

    def hedge(self, awaited: Sequence[Point], taken: Collection[Point]) -> Point:
        return awaited[-1]


class UpperTiling(Tiling):
    """The tiles on and above the diagonal, which are all that a symmetric product needs."""

    upper_only = True

    @cached_property
    def threshold(self) -> int:
        return self.rows * (self.rows + 1) // 2

    @property
    def all_tiles(self) -> tuple[Tile, ...]:
        return tuple((i, j) for i in range(self.rows) for j in range(i, self.columns))
