"""Time contenders in turns, and check what they return."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucc.errors import AccuracyError

Check = Callable[[Any], float]

# Relative Frobenius errors, by bytes in a real number: the promise on Gaussian input, and float16's rounding.
TOLERANCES = {8: 1e-12, 4: 5e-5, 2: 1e-3}
PROBES = 8


@dataclass
class Timed:
    name: str
    seconds: list[float] = field(default_factory=list)
    error: float | None = None  # the worst of all rounds

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    @property
    def spread(self) -> float | None:
        return spread_of(self.seconds)

    def record_error(self, error: float) -> None:
        self.error = max(error, self.error or 0.0)


def spread_of(samples: Sequence[float]) -> float | None:
    """The interquartile range as a share of the median; None for a single sample."""
    if len(samples) < 2:
        return None
    low, median, high = np.percentile(samples, [25, 50, 75])
    return float((high - low) / median) if median else None


def wall_clock(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def interleave(
    contenders: Mapping[str, Callable[[], Any]],
    *,
    rounds: int,
    check: Check | None,
    warmups: int = 1,
    rest: float = 0.0,
    timer: Callable[[Callable[[], Any]], tuple[Any, float]] = wall_clock,
) -> dict[str, Timed]:
    """Call each contender once a round, so that a change in the machine's load falls on all of them.

    ``check`` is given every answer, off the clock; it returns the error or raises. ``rest`` seconds pass
    before each call. ``timer`` makes a call and returns its result and its seconds.
    """
    timings = {name: Timed(name) for name in contenders}
    names = list(contenders)
    for turn in range(-warmups, rounds):
        # The order reverses each round, so that nobody always inherits the same neighbour's cache.
        for name in names[:: -1 if turn % 2 else 1]:
            if rest:
                time.sleep(rest)
            answer, seconds = timer(contenders[name])
            if turn >= 0:
                timings[name].seconds.append(seconds)
            if check is not None:
                try:
                    timings[name].record_error(check(answer))
                except AccuracyError as error:
                    raise AccuracyError(f"{name}: {error}") from None
            del answer
    return timings


def operands(
    m: int, k: int | None = None, n: int | None = None, *, dtype: DTypeLike = np.float64, seed: int = 0
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Gaussian m × k and k × n matrices; square if only ``m`` is given."""
    k, n = k or m, n or m
    rng = np.random.default_rng(seed)
    a, b = (rng.standard_normal(shape).astype(dtype, copy=False) for shape in ((m, k), (k, n)))
    return a, b


def checker(a: NDArray[Any], b: NDArray[Any]) -> Check:
    """A check of floating-point host answers to ``a @ b`` that costs O(N²), and raises on a wrong one.

    It returns ‖(C − AB)·X‖ / ‖AB·X‖ for a few Gaussian columns X: an estimate of the relative error.
    """
    probes = np.random.default_rng(1).standard_normal((PROBES, b.shape[1]))

    # einsum uses no BLAS, whose threads would keep spinning into the next contender's turn.
    def project(matrix: NDArray[Any], vectors: NDArray[Any]) -> NDArray[Any]:
        return np.einsum("ij,pj->pi", matrix, vectors)

    expected = project(a, project(b, probes))
    tolerance = TOLERANCES[np.finfo(np.result_type(a, b)).bits // 8]

    def check(c: NDArray[Any]) -> float:
        if c.shape != (a.shape[0], b.shape[1]):
            raise AccuracyError(f"the product of {a.shape} and {b.shape} came back with shape {c.shape}")
        error = float(np.sqrt((abs(project(c, probes) - expected) ** 2).sum() / (abs(expected) ** 2).sum()))
        if not error <= tolerance:
            raise AccuracyError(f"a product came back with relative error {error:.1e}, above {tolerance:g}")
        return error

    return check
