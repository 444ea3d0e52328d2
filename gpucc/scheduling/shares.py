"""The fixed policies: whole tasks for each worker, decided when the job arrives."""

from __future__ import annotations

import heapq
from collections.abc import Mapping

from gpucc.scheduling.estimators import job_moments
from gpucc.scheduling.split import optimal_split
from gpucc.scheduling.state import ScheduledWorker, SizeClass

SATURATED = 0.98  # guessed: the utilisation from which Theorem 1 is replaced by its limit


class Apportioner:
    """Turns shares into whole tasks (Sainte-Laguë), carrying each worker's remainder from job to job.

    Rounding each job alone would load a worker with a share of 0.6 tasks by 1 for ever.
    """

    def __init__(self, shares: Mapping[int, float], owed: Mapping[int, float] | None = None) -> None:
        """``owed`` is the part of a task that each worker lacks before its next; by default a half."""
        owed = owed or {}
        self._shares = {w: share for w, share in shares.items() if share > 0}
        self._clock = 0.0
        # A worker's next task is due when the clock, times its share, has grown by what it still lacks.
        self._due = [(owed.get(w, 0.5) / share, w) for w, share in self._shares.items()]
        heapq.heapify(self._due)

    def owed(self) -> dict[int, float]:
        return {w: (due - self._clock) * self._shares[w] for due, w in self._due}

    def take(self, tasks: int) -> dict[int, int]:
        counts: dict[int, int] = {}
        for _ in range(tasks):
            self._clock, w = self._due[0]
            heapq.heapreplace(self._due, (self._clock + 1 / self._shares[w], w))
            counts[w] = counts.get(w, 0) + 1
        return counts


def optimal_shares(
    workers: list[ScheduledWorker], size: SizeClass, tasks: float, arrival_rate: float | None, floor: float
) -> dict[int, float]:
    """Theorem 1 on the estimates, or its limit at saturation if the rate is unknown or too high for them."""
    timings = [size.timings[w.id] for w in workers]
    if arrival_rate is None or arrival_rate * tasks >= SATURATED * sum([1 / p.mean for p in timings]):
        pooled = sum([1 / p.step for p in timings])
        return {w.id: 1 / (p.step * pooled) for w, p in zip(workers, timings, strict=True)}
    moments = [job_moments(p.mean, p.mean**2 * (1 + p.moments.variability), tasks) for p in timings]
    first, second = zip(*moments, strict=True)
    transfer = [tasks * size.bytes / w.link_rate if w.link_rate else 0.0 for w in workers]
    floors = [min(floor, 1 / len(workers), 0.5 / (arrival_rate * mean)) for mean in first]
    shares = optimal_split(first, second, arrival_rate, transfer_time=transfer, floor=floors)
    return dict(zip([w.id for w in workers], shares.tolist(), strict=True))
