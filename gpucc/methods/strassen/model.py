"""Whether a product on the host is quicker by Strassen's algorithm, and with how many levels.

A level saves an eighth of the arithmetic, and pays for it with passes over memory. A complex product saves a
quarter more by taking three real products in place of four.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Strassen, accuracy, scheme_of
from gpucc.codes.families import MAX_LEVELS
from gpucc.core.request import Request
from gpucc.core.shapes import Shape, whole_cost

# Guessed: with a shorter side than these, no machine is known to gain, so nothing is timed or looked at.
LEAST_REAL, LEAST_COMPLEX = 2048, 1024
# Guessed: the share of BLAS's time that each level must be predicted to save. That is the model's error, and
# it keeps the noise of the machine's timings from choosing between depths that are as good as each other.
_WORTH_A_LEVEL = 0.02

# Bytes moved for each byte of A and B, and of C, at the speed of reading them. Each figure is guessed: only
# the model as a whole has been checked, on two cores with AVX2 and with AVX-512.
_LEVEL_PASSES = 6.0, 7.0  # ten sums, the decoding, more packing by BLAS, and threads that wait for each other
_COMPLEX_PASSES = 6.0, 5.0
_SCAN_PASSES = 2.5, 0.0
_FRINGE_PASSES = 1.5, 3.0  # for the lines that are left over where a size is not divisible
_MIRROR_PASSES = 40.0  # the quarters are copied, one of them across its rows
_PAGE_FAULT_PASSES = 2.0
_FIXED_SECONDS = 0.01  # for samples, checks, and threads that are slow to reach a core of their own

_THREE_REAL_AMPLIFICATION = 2.0  # guessed
# Gaussian operands have an overlap of 0.64, and rectified ones 0.45 or 0.32. Above the first
# figure their angles certify C. Above the second a sample of the inner dimension does, at a cost.
_FREE_OVERLAP, _LEAST_OVERLAP = 0.52, 0.2  # guessed


class Speeds(NamedTuple):
    """Of the host, on the threads that BLAS may use."""

    threads: int
    rate: float  # operations a second
    bandwidth: float  # bytes a second


class Recursion(NamedTuple):
    levels: int
    three_real: bool
    threads: int
    # The top levels whose products the threads take together, one at a time. Below them each thread takes
    # products of its own, which is quicker and needs more memory.
    shared: int

    @property
    def amplification(self) -> float:
        of_levels = accuracy.ideal_amplification(scheme_of(Strassen(self.levels))) if self.levels else 1.0
        return of_levels * (_THREE_REAL_AMPLIFICATION if self.three_real else 1.0)

    def workspace(self, piece: Shape, dtype: np.dtype[Any]) -> int:
        """Bytes of the sums and results that are held at once. Four of seven results lie in C itself."""
        _, a, b, c = whole_cost(piece._replace(batch=1), dtype)
        total, part = ((a + b + c) / 2, 1 / 2) if self.three_real else (0, 1)
        for level in range(self.levels):
            sums = results = 1  # those that the threads have in common
            if level >= self.shared and self.threads > 1:
                sums, results = 1 + self.threads, 3 + self.threads * (level > self.shared)
            total += part / 4 ** (level + 1) * (sums * (a + b) + results * c)
        return math.ceil(1.02 * total)  # rows may be padded

    def __str__(self) -> str:
        levels = f"{self.levels} level{'s' * (self.levels > 1)} of Strassen's algorithm"
        ways = ["three real products for a complex one"] * self.three_real + [levels] * bool(self.levels)
        return " and ".join(ways)


def may_pay(shape: Shape, dtype: np.dtype[Any]) -> bool:
    return dtype.char in "fdFD" and min(shape[1:]) >= (LEAST_COMPLEX if dtype.kind == "c" else LEAST_REAL)


def quickest(
    request: Request,
    piece: Shape,
    speeds: Speeds,
    spare_bytes: int,
    *,
    overlap: float = 1.0,
    balanced: bool = True,
) -> Recursion | None:
    """The best way to take a piece within ``spare_bytes`` and the promise; None if that is BLAS's.

    For a symmetric product, the piece is the quarter above the diagonal. ``overlap`` is what
    ``(|A||B|)ᵢⱼ / (‖aᵢ‖‖bⱼ‖)`` seldom falls below, and 1 if nothing is to be certified. The operands are
    ``balanced`` if no complex line is nearly real, or nearly imaginary.
    """
    dtype, found = request.dtype, []
    most_noise = accuracy.amplification_limit(dtype, dtype) / accuracy.AMPLIFICATION_MARGIN
    three_real = [False, True] if dtype.kind == "c" and balanced else [False]
    for levels, parts in product(range(MAX_LEVELS), three_real):
        fewest_shared = min(1, levels)  # sharing the first level takes half the memory, and no longer
        ways = (Recursion(levels, parts, speeds.threads, n) for n in range(fewest_shared, levels + 1))
        way = next((way for way in ways if way.workspace(piece, dtype) <= spare_bytes), None)
        if way and (levels or parts) and way.amplification <= most_noise and min(piece[1:]) >> levels:
            share = _share_of_time(way, piece, dtype, speeds)
            share += _certifying(way, request, overlap) if levels else 0
            if request.symmetric:  # the quarters on the diagonal are BLAS's, and cost as much together
                whole = whole_cost(piece, dtype)
                copying = 4 * _MIRROR_PASSES * whole.c_bytes / speeds.bandwidth / (whole.flops / speeds.rate)
                share = (1 + share + copying) / 2
            found.append((share + _WORTH_A_LEVEL * (levels + parts), way))
    share, best = min(found, default=(1.0, None))
    return best if share < 1 else None


def _share_of_time(way: Recursion, piece: Shape, dtype: np.dtype[Any], speeds: Speeds) -> float:
    """The predicted time, as a share of BLAS's."""
    flops, a, b, c = whole_cost(piece._replace(batch=1), dtype)
    passes, growth = np.array(_SCAN_PASSES), 1.5 if way.three_real else 1.0
    if way.three_real:
        passes += _COMPLEX_PASSES
    if any(size % 2**way.levels for size in piece[1:]):
        passes += growth * np.array(_FRINGE_PASSES)
    passes += growth * sum(1.75**level for level in range(way.levels)) * np.array(_LEVEL_PASSES)
    traffic = (passes * (a + b, c)).sum() + _PAGE_FAULT_PASSES * way.workspace(piece, dtype)
    arithmetic = 0.875**way.levels * (0.75 if way.three_real else 1.0)
    return float(arithmetic + (traffic / speeds.bandwidth + _FIXED_SECONDS) / (flops / speeds.rate))


def _certifying(way: Recursion, request: Request, overlap: float) -> float:
    """The certificate's time, as a share of BLAS's for the product."""
    if not _LEAST_OVERLAP <= overlap < _FREE_OVERLAP:
        return 0.0 if overlap >= _FREE_OVERLAP else math.inf
    dtype = request.dtype
    share = accuracy.sampled_share(accuracy.needed_overlap(dtype, request.shape.k, way.amplification))
    # The sample is multiplied in real single precision.
    return 0.02 + 1.5 * share / {"f": 1, "d": 2, "F": 4, "D": 8}[dtype.char]
