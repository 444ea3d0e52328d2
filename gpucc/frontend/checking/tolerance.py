"""How far rounding can move an entry of a product, and the verdict on single entries.

A sum of k terms rounds k times, each time by at most ``eps`` of the running sum, even if it truncates as
tensor cores do. So it errs by at most ``k · eps · swing``, where the *swing* is the size that a running sum
can reach. With random signs that is far below ``(|A||B|)ᵢⱼ``, which the usual bound has in its place.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc.codes import accuracy
from gpucc.frontend.checking.numbers import SINGLE, Precision

_STRIDES = 1, 2, 4, 8, 16, 32, 64  # guessed: vector code keeps a running sum of every so many terms


class Verdicts(NamedTuple):
    wrong: NDArray[np.bool_]
    expected: NDArray[Any]
    errors: NDArray[Any]
    allowed: NDArray[Any]


class Tolerance(NamedTuple):
    summed: Precision  # in which the terms are taken to have been added up
    stored: Precision  # the coarsest that the result has passed through
    k: int
    rtol: float | None

    @classmethod
    def of(cls, precisions: list[Precision | None], k: int, rtol: float | None) -> Tolerance:
        """Sums are at least in single precision, and no finer than the finer operand or than C."""
        a, b, c = precisions
        finer_operand = min(filter(None, (a, b)), default=None)
        coarsest = max(filter(None, (finer_operand, c)))
        summed = min(coarsest, SINGLE)
        return cls(summed, max(summed, c or coarsest), k, rtol)

    @property
    def narrow(self) -> bool:
        """Whether the sums were rounded to fewer digits."""
        return self.stored != self.summed

    @property
    def underflow(self) -> Any:
        """Every term may be flushed to zero, and the result may be subnormal."""
        return self.k * self.summed.tiny + self.stored.tiny * self.stored.eps

    def allowed(self, sizes: NDArray[Any], norms: NDArray[Any], swings: NDArray[Any]) -> NDArray[Any]:
        """For entries with these ``(|A||B|)ᵢⱼ``, ``‖aᵢ‖‖bⱼ‖`` and swings."""
        if self.rtol is not None:
            return self.rtol * sizes + self.underflow
        # gpucc's own promise comes on top. It covers the terms' rounding, and orders other than these.
        like: Any = np.dtype(np.float32 if self.summed == SINGLE else np.float64)
        promise = np.fmin(
            accuracy.componentwise_tolerance(like) * sizes, accuracy.tolerance(like, self.k) * norms
        )
        # A GPU may round the parts of a split sum to the narrow type before it adds them.
        steps = self.k * self.summed.eps + 2 * self.narrow * self.stored.eps
        return promise * (self.summed.eps / np.finfo(like).eps) + steps * swings + self.underflow

    def may_overflow(self, sizes: NDArray[Any], reach: NDArray[Any]) -> NDArray[np.bool_]:
        """Whether a running sum can overflow, or a result that is as large as ``reach``."""
        return ~(sizes * (1 + self.k * self.summed.eps) < self.summed.max) | (reach >= self.stored.max)

    def judge(self, rows: NDArray[Any], columns: NDArray[Any], found: NDArray[Any]) -> Verdicts:
        """Of entries of C, each with its row of A and column of B. All are on the host."""
        wide = np.result_type(rows, columns, found, np.longdouble)
        rows, columns = (np.ascontiguousarray(x, wide) for x in (rows, columns))
        terms = rows * columns
        expected, sizes = terms.sum(axis=1), abs(terms).sum(axis=1)  # pairwise, since they are contiguous
        norms = np.linalg.norm(rows, axis=1) * np.linalg.norm(columns, axis=1)
        errors, swings = abs(found - expected), abs(expected)
        doubtful = ~(errors <= self.allowed(sizes, norms, swings))
        swings[doubtful] = _swings(terms[doubtful])
        allowed = self.allowed(sizes, norms, swings)
        excused = self.may_overflow(sizes, abs(expected) + allowed)
        wrong = np.where(np.isfinite(found), ~(errors <= allowed) | ~np.isfinite(expected), ~excused)
        return Verdicts(wrong, expected, errors, allowed)


def _swings(terms: NDArray[Any]) -> NDArray[Any]:
    """For each row, the largest sum of consecutive terms, or of every second one, every fourth, and so on."""
    if terms.dtype.kind == "c":
        return _swings(terms.real) + _swings(terms.imag)
    count, k = terms.shape
    most = _STRIDES[-1]
    padded = np.pad(terms, ((0, 0), (most, -k % most)))  # so each running sum starts at 0
    swings = np.zeros(count, terms.dtype)
    for stride in _STRIDES:
        sums = padded.reshape(count, padded.shape[1] // stride, stride).cumsum(axis=1)
        swings = np.maximum(swings, np.ptp(sums, axis=1).max(axis=1))
    return swings
