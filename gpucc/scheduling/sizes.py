"""Speeds are learnt for each size of task separately.

Operations a second differ by orders of magnitude between tiny and large products, and between square and thin
ones. So one size class's timings are only ever a first guess for another.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from gpucc.scheduling.state import JUMP, ScheduledWorker, SizeClass
from gpucc.scheduling.timing import Timing

SLOW_RATE = 1e9  # guessed: operations a second, and
SLOW_LINK = 1e8  # guessed: bytes a second, to allow a worker of which nothing is known


class SizeClasses:
    """All the size classes seen so far. Their number is logarithmic in the range of sizes."""

    def __init__(self, workers: dict[int, ScheduledWorker], forgetting: float, batch: int) -> None:
        self._workers = workers
        self._forgetting = forgetting
        self._batch = batch
        self._sizes: dict[tuple[int, int], SizeClass] = {}

    def get(self, cost: float, nbytes: float, *, keep: bool = True) -> SizeClass:
        key = (math.frexp(cost)[1], math.frexp(nbytes)[1])
        size = self._sizes.get(key)
        if size is None:
            size = SizeClass(cost, nbytes)
            nearest = self.nearest(cost)
            size.timings = {w.id: self._first_timing(w, size, nearest) for w in self._workers.values()}
            size.rank(self._workers)
            if keep:
                self._sizes[key] = size
        return size

    def nearest(self, cost: float | None) -> list[SizeClass]:
        """The sizes, most like ``cost`` first; without one, those that have taken most time first."""
        if cost is None:
            return sorted(self._sizes.values(), key=lambda k: -k.cost * k.samples)
        return sorted(self._sizes.values(), key=lambda k: (round(abs(math.log2(k.cost / cost))), -k.samples))

    def add(self, worker: ScheduledWorker) -> None:
        for size in self._sizes.values():
            size.timings[worker.id] = self._first_timing(worker, size, ())
        self.changed()

    def remove(self, worker: ScheduledWorker) -> None:
        for size in self._sizes.values():
            del size.timings[worker.id]
        self.changed()

    def changed(self) -> None:
        """A worker has come, gone, become late or recovered."""
        for size in self._sizes.values():
            size.note(JUMP, self._workers)

    def _first_timing(self, worker: ScheduledWorker, size: SizeClass, nearest: Iterable[SizeClass]) -> Timing:
        guess = size.cost / worker.rate if worker.rate else 0.0
        for other in nearest:
            known = other.timings[worker.id]
            if known.measured:
                guess = known.mean * size.cost / other.cost
                if size.cost > 64 * other.cost:  # guessed: the small tasks' time was mostly overhead
                    guess = min(guess, max(64 * known.mean, size.cost / (worker.rate or SLOW_RATE)))
                break
        lag = size.bytes / worker.link_rate if worker.link_rate else 0.0
        timing = Timing(guess, lag, self._forgetting, self._batch)
        if worker.rate and worker.variability is not None:
            timing.trust(worker.variability)
        return timing
