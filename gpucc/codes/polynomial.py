"""Codes whose results are values of one matrix polynomial of degree K − 1."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gpucc import blas
from gpucc.codes.scheme import Decoding, Doubles, Point, Scheme

# Point p stands for x = cos θ with θ = π·p / HALF_TURN. Whole numbers let T_d(x) = cos dθ reduce its angle
# exactly; in floating point the rounding of dθ alone would cost three digits at K = 500.
HALF_TURN = 2**8 * 3**4 * 5**2 * 7**2 * 11 * 13


def cosines(points: Sequence[Point], degrees: ArrayLike) -> Doubles:
    """``T_d(x) = cos dθ``, with one leading axis for the points."""
    return _sine(np.multiply.outer(np.asarray(points, np.int64), degrees) + HALF_TURN // 2)


def sines(points: Sequence[Point], degrees: ArrayLike) -> Doubles:
    """``sin θ · U_{d−1}(x) = sin dθ``, with one leading axis for the points."""
    return _sine(np.multiply.outer(np.asarray(points, np.int64), degrees))


def _sine(angle: np.ndarray) -> Doubles:
    folded = HALF_TURN // 2 - np.abs((angle + HALF_TURN // 2) % (2 * HALF_TURN) - HALF_TURN)
    return np.sin(folded * (np.pi / HALF_TURN))


def _nodes(count: int) -> list[Point]:
    return [(2 * r + 1) * HALF_TURN // (2 * count) for r in range(count)]


@lru_cache(maxsize=64)
def _interleaved(needed: int, count: int) -> tuple[Point, ...]:
    """Chebyshev nodes, ordered so that the ones likely to go missing are spread over the interval.

    The last ``count − needed``, which a healthy job never uses, are evenly spaced. Both groups follow the
    golden-ratio sequence, so that a run of tasks, or one worker's every n-th, is spread out too.
    """
    golden = (math.sqrt(5) - 1) / 2

    def spread(nodes: list[Point]) -> list[Point]:
        ranks = np.argsort(np.argsort((0.5 + np.arange(len(nodes)) * golden) % 1))
        return [nodes[rank] for rank in ranks]

    nodes = _nodes(count)
    first = {nodes[(2 * r + 1) * count // (2 * needed)] for r in range(needed)}
    return (*spread(sorted(first)), *spread([node for node in nodes if node not in first]))


class PolynomialScheme(Scheme):
    """Decoding by a generalised Vandermonde system."""

    @abstractmethod
    def basis(self, points: Sequence[Point]) -> Doubles:
        """``(points, K)``: functions that span the results, with C's tiles as the first coefficients."""

    def points(self, count: int) -> Sequence[Point]:
        return _interleaved(self.threshold, count)

    @blas.guarded
    def solve(self, points: tuple[Point, ...]) -> Decoding:
        noise = self.noise(points)
        system = self.basis(points) / noise[:, None]
        wanted = np.eye(self.threshold, self.rows * self.columns)
        try:
            if len(points) == self.threshold:
                weights = np.linalg.solve(system.T, wanted).T
            else:
                q, r = np.linalg.qr(system)
                weights = (q @ np.linalg.solve(r.T, wanted)).T
        except np.linalg.LinAlgError:
            weights = np.full((wanted.shape[1], len(points)), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            amplification = float(np.nan_to_num(np.linalg.norm(weights, axis=1).max(), nan=np.inf))
            return Decoding(points, self.all_tiles, weights / noise, amplification)

    def top_up(self, points: tuple[Point, ...], amplification: float) -> Iterator[Point]:
        """Greedily take the point of highest leverage, by rank-one updates of the least-squares problem."""
        candidates = sorted(set(_nodes(2 * len(points) + 1)) - set(points))
        # The ridge keeps a numerically singular system invertible, and still ranks its gaps first.
        system = np.vstack([self.basis(points) / self.noise(points)[:, None], 1e-11 * np.eye(self.threshold)])
        whitener = blas.guarded(np.linalg.inv)(blas.guarded(np.linalg.qr)(system, mode="r"))
        rows = blas.matmul(self.basis(candidates) / self.noise(candidates)[:, None], whitener)
        wanted = whitener[: self.rows * self.columns]
        unused = np.ones(len(candidates), bool)
        for _ in range(self.threshold // 2 + 1):
            leverage = np.einsum("ij,ij->i", rows, rows)
            best = int(np.argmax(np.where(unused, leverage, -1.0)))
            unused[best] = False
            yield candidates[best]
            direction = rows[best] / math.sqrt(leverage[best])
            shrink = direction * (1 - 1 / math.sqrt(1 + leverage[best]))
            rows -= np.outer(blas.matmul(rows, direction), shrink)
            wanted = wanted - np.outer(blas.matmul(wanted, direction), shrink)
            if np.linalg.norm(wanted, axis=1).max() <= amplification:
                return

    def hedge(self, awaited: Sequence[Point], taken: Collection[Point]) -> Point:
        """A new point close to the one most likely to be late: it can replace any, and that one best."""
        step = HALF_TURN // (4 * len(taken))
        point = awaited[-1] + (step if awaited[-1] < HALF_TURN // 2 else -step)
        while point in taken:
            point += step // 3
        return point


class ChebyshevPolyDot(PolynomialScheme):
    """PolyDot with each power that separates two indices replaced by a Chebyshev polynomial.

    With ``y = T_rows(x)``, ``w = T_{rows·(2s−1)}(x)``, ``p_0 = 1`` and ``p_j = √2·T_j``::

        α[i,j] = T_i(x)·p_j(y)        β[k,l] = p_k(y)·T_l(w)

    ``p_j·p_k`` has a constant term only if j = k, so ``C[i,l]`` is the coefficient of ``T_i(x)·T_l(w)``.
    """

    @cached_property
    def threshold(self) -> int:
        return self.rows * self.columns * (2 * self.inner - 1)

    def _factors(self, points: Sequence[Point], inner: int) -> tuple[Doubles, Doubles, Doubles]:
        return (
            cosines(points, np.arange(self.rows)),
            cosines(points, self.rows * np.arange(inner)),
            cosines(points, self.rows * (2 * self.inner - 1) * np.arange(self.columns)),
        )

    def coefficients(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        x, y, w = self._factors(points, self.inner)
        y[:, 1:] *= math.sqrt(2)
        return x[:, :, None] * y[:, None, :], y[:, :, None] * w[:, None, :]

    def basis(self, points: Sequence[Point]) -> Doubles:
        x, y, w = self._factors(points, 2 * self.inner - 1)
        return (y[:, :, None, None] * x[:, None, :, None] * w[:, None, None, :]).reshape(len(points), -1)


class MonomialPolyDot(PolynomialScheme):
    """PolyDot as Dutta et al. define it, at real points: ill-conditioned beyond a small K."""

    @cached_property
    def threshold(self) -> int:
        return self.rows * self.columns * (2 * self.inner - 1)

    def _exponents(self) -> tuple[np.ndarray, np.ndarray]:
        t, s = self.rows, self.inner
        i, j, column = np.arange(t), np.arange(s), np.arange(self.columns)
        return i[:, None] + t * j, t * (s - 1 - j[:, None]) + t * (2 * s - 1) * column

    def coefficients(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        x = cosines(points, 1)[:, None, None]
        of_a, of_b = self._exponents()
        return x**of_a, x**of_b

    def basis(self, points: Sequence[Point]) -> Doubles:
        of_a, of_b = self._exponents()
        wanted = (of_a[:, :1] + of_b[:1]).ravel()
        exponents = np.concatenate([wanted, np.setdiff1d(np.arange(self.threshold), wanted)])
        return cosines(points, 1)[:, None] ** exponents


class ChebyshevEntangled(PolynomialScheme):
    """The entangled polynomial code in real form. With ``z = T_s(x)``, ``c_0 = 1`` and ``c_j = 2``::

        α[i,j] = c_j·T_j(x)·T_i(z)        β[k,l] = sin θ · U_{s−1−k}(x)·T_l(T_rows(z))

    As sines of multiples of θ, only the terms with j = k have frequencies that s divides. The factor sin θ
    is the same for all of a task's blocks, and keeps β within ±1.
    """

    @cached_property
    def threshold(self) -> int:
        return self.inner * self.rows * self.columns + self.inner - 1

    def _outer(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        return (
            cosines(points, self.inner * np.arange(self.rows)),
            cosines(points, self.inner * self.rows * np.arange(self.columns)),
        )

    def coefficients(self, points: Sequence[Point]) -> tuple[Doubles, Doubles]:
        z, w = self._outer(points)
        of_a = cosines(points, np.arange(self.inner))
        of_a[:, 1:] *= 2
        of_b = sines(points, self.inner - np.arange(self.inner))
        return z[:, :, None] * of_a[:, None, :], of_b[:, :, None] * w[:, None, :]

    def basis(self, points: Sequence[Point]) -> Doubles:
        z, w = self._outer(points)
        wanted = sines(points, [self.inner]) * (z[:, :, None] * w[:, None, :]).reshape(len(points), -1)
        frequencies = np.arange(1, self.threshold + 1)
        return np.hstack([wanted, sines(points, frequencies[frequencies % self.inner != 0])])
