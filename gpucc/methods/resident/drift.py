"""What a resident matrix's recent products say: how fast each worker is, and when one is late."""

from __future__ import annotations

import math
import statistics
from collections import Counter, deque
from collections.abc import Collection, Hashable, Mapping
from typing import Generic, NamedTuple

from gpucc.methods.resident.layout import W, shares

# All of these are guessed.
_TASKS_KEPT, _FEWEST_TASKS, _PRODUCTS_KEPT = 8, 3, 15
_LEAST_GAIN, _LEAST_GAIN_SECONDS = 0.04, 5e-4  # of a product's time, for which stripes are moved
_LATE, _LATE_SECONDS = 1.4, 3e-3  # times the usual, and further, after which a product does without a worker
_QUIET = 0.25  # of the usual time without any result; while results still come, the delay is everyone's
_FIRST_SECONDS = 0.03


class Span(NamedTuple):
    """The quartiles of a worker's seconds for one stripe."""

    low: float
    high: float


class Timings(Generic[W]):
    """For products of one size and direction. Any thread may call it."""

    def __init__(self) -> None:
        self.products = 0
        self._tasks: dict[W, deque[float]] = {}
        self._products: deque[float] = deque(maxlen=_PRODUCTS_KEPT)

    def note_task(self, worker: W, seconds: float, stripes: float) -> None:
        self._tasks.setdefault(worker, deque(maxlen=_TASKS_KEPT)).append(max(seconds, 1e-9) / stripes)

    def note_product(self, seconds: float) -> None:
        self.products += 1
        self._products.append(seconds)

    def forget(self, worker: W) -> None:
        self._tasks.pop(worker, None)

    def late_at(self, began: float, last_result: float | None) -> float:
        """When the workers that a product still waits for count as late."""
        if not (recent := sorted(self._products)):
            return math.inf if last_result is None else 2 * last_result - began + _FIRST_SECONDS
        usual = recent[(len(recent) - 1) // 2]
        return max(began + _LATE * usual + _LATE_SECONDS, (last_result or began) + _QUIET * usual)

    def spans(self, workers: Collection[W]) -> dict[W, Span]:
        """Of those that have been timed often enough."""
        samples = {worker: sorted(self._tasks.get(worker, ())) for worker in workers}
        return {
            worker: Span(times[len(times) // 4], times[-1 - len(times) // 4])
            for worker, times in samples.items()
            if len(times) >= _FEWEST_TASKS
        }


def speeds_from(spans: Mapping[W, Span], workers: Collection[W]) -> dict[W, float]:
    """Stripes a second. A worker is typical unless its times are clearly not, so noise moves nothing."""
    typical = statistics.median([(low + high) / 2 for low, high in spans.values()] or [1.0])
    known = {worker: min(max(typical, low), high) for worker, (low, high) in spans.items()}
    return {worker: 1 / known.get(worker, typical) for worker in workers}


def gain(spans: Mapping[W, Span], owned: Mapping[W | None, int], limits: Mapping[W, float]) -> float:
    """Seconds that a product would surely save if the stripes followed the speeds, or 0 if too few."""
    stripes = sum(count for worker, count in owned.items() if worker is not None)
    speeds = speeds_from(spans, limits)
    better: Counter[W] = shares(stripes, speeds, limits, owned)
    now = max([owned.get(worker, 0) * span.low for worker, span in spans.items()], default=0.0)
    then = max([n * (spans[w].high if w in spans else 1 / speeds[w]) for w, n in better.items()], default=0.0)
    return now - then if now - then > max(_LEAST_GAIN * now, _LEAST_GAIN_SECONDS) else 0.0


def size_class(columns: int, transposed: bool) -> Hashable:
    """Products in one class take about the same time."""
    spare = max(0, columns.bit_length() - 3)
    return columns >> spare << spare, transposed
