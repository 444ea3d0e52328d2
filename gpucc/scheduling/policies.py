"""How each policy splits a job on its arrival."""

from __future__ import annotations

from dataclasses import dataclass

from gpucc.scheduling.shares import Apportioner, optimal_shares
from gpucc.scheduling.state import LIVE, ScheduledJob, ScheduledWorker, SizeClass

POLICIES = ("adaptive", "uniform", "optimal")
_KEPT = 64  # guessed


@dataclass(slots=True)
class _Split:
    apportioner: Apportioner
    version: int
    samples: int


class Policy:
    """Keeps the current split of each shape of job, and renews it as estimates and workers change."""

    def __init__(self, name: str, workers: dict[int, ScheduledWorker], floor: float) -> None:
        self.name = name
        self._workers = workers
        self._floor = floor
        self._version = 0
        self._splits: dict[object, _Split] = {}

    def changed(self) -> None:
        """The set of live workers, or one's speed, is not what it was."""
        self._version += 1

    def assign(self, job: ScheduledJob, arrival_rate: float | None) -> dict[int, int] | None:
        """Tasks for each worker, or None to leave them for whichever workers will finish them first."""
        if self.name == "adaptive":
            return None
        size = job.size
        key = (size, job.tasks, job.allowed, arrival_rate is None)
        split = self._splits.get(key)
        # Guessed: settled estimates drift slowly, and solving Theorem 1 costs as much as dozens of tasks.
        lifetime = max(16, 0 if arrival_rate is None else min(size.samples // 2, 512), 2 * len(self._workers))
        if split is None or split.version != self._version or size.samples - split.samples >= lifetime:
            live = self._live(job.allowed)
            if not live or (self.name == "optimal" and not all(_known(w, size) for w in live)):
                return None
            shares = self._shares(live, size, job.tasks * job.scale, arrival_rate)
            if split is None and len(self._splits) >= _KEPT:
                del self._splits[next(iter(self._splits))]
            apportioner = Apportioner(shares, split.apportioner.owed() if split else None)
            split = self._splits[key] = _Split(apportioner, self._version, size.samples)
        return split.apportioner.take(job.tasks)

    def preview(
        self,
        tasks: int,
        size: SizeClass,
        scale: float,
        allowed: frozenset[int] | None,
        arrival_rate: float | None,
        now: float,
    ) -> dict[int, int]:
        """The split that a job would get now. Workers of unknown speed count as average."""
        live = self._live(allowed) or self._live(None) or list(self._workers.values())
        if not live:
            return {}
        steps = {w.id: size.timings[w.id].step * scale for w in live}
        if self.name == "uniform" or (self.name == "optimal" and all(steps.values())):
            return Apportioner(self._shares(live, size, tasks * scale, arrival_rate)).take(tasks)
        known = [step for step in steps.values() if step]
        average = sum(known) / len(known) if known else 1.0
        starts = {w.id: (w.free_at(now) if w.handed else now + size.timings[w.id].lag) for w in live}
        # Each task goes to the worker that would finish it first.
        rates = {w: 1 / (step or average) for w, step in steps.items()}
        return Apportioner(rates, {w: 1 + (starts[w] - now) * rates[w] for w in rates}).take(tasks)

    def _live(self, allowed: frozenset[int] | None) -> list[ScheduledWorker]:
        return [w for w in self._workers.values() if w.state == LIVE and (allowed is None or w.id in allowed)]

    def _shares(
        self, live: list[ScheduledWorker], size: SizeClass, tasks: float, rate: float | None
    ) -> dict[int, float]:
        if self.name == "uniform":
            return {w.id: 1 / len(live) for w in live}
        return optimal_shares(live, size, tasks, rate, self._floor)


def _known(worker: ScheduledWorker, size: SizeClass) -> bool:
    # A first sample alone may be mostly warm-up.
    return size.timings[worker.id].samples > 1 or bool(worker.rate)
