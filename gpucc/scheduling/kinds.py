"""Tasks of like size form a kind, and speeds are learnt for each kind apart.

Operations a second differ by orders of magnitude between tiny and large products, and between square and thin
ones. So one kind's timings are only ever a first guess for another.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from gpucc.scheduling.pace import Pace
from gpucc.scheduling.state import LIVE, Worker

SLOW_RATE = 1e9  # operations a second, and
SLOW_LINK = 1e8  # bytes a second: what to allow a worker of which nothing is known
JUMP = 64  # a jump in one worker's speed ages the ranking as much as this many samples
_EXACT, _SAMPLED = 4, 8


class Kind:
    """Every worker's pace for tasks within a factor of two in operations and in bytes."""

    __slots__ = ("age", "bytes", "cost", "fastest", "paces", "pooled", "rivals", "samples", "slowest")

    def __init__(self, cost: float, nbytes: float) -> None:
        self.cost = cost
        self.bytes = nbytes
        self.paces: dict[int, Pace] = {}
        self.samples = 0
        self.age = 0  # news since the last ranking
        self.pooled = 0.0  # tasks a second of all live workers
        self.fastest = 0.0  # the least step
        self.slowest = 0.0  # the longest measured wait for a result; 0 before the first
        self.rivals: list[tuple[Worker, Pace, float]] = []  # fastest first, and how many each stands for

    def note(self, news: int, workers: dict[int, Worker]) -> None:
        """Rank again once in at least as many samples as there are workers, so that a task pays O(log P)."""
        self.age += news
        if self.age >= JUMP and self.age >= len(workers):
            self.rank(workers)

    def rank(self, workers: dict[int, Worker]) -> None:
        self.age = 0
        known = [(workers[w], p) for w, p in self.paces.items() if p.step and workers[w].state == LIVE]
        known.sort(key=lambda pair: pair[1].step)
        self.pooled = sum([1 / p.step for _, p in known])
        self.fastest = known[0][1].step if known else 0.0
        self.slowest = max([p.mean + p.lag for _, p in known if p.measured], default=self.slowest)
        self.rivals = [(w, p, 1.0) for w, p in known[:_EXACT]]
        if rest := known[_EXACT:]:
            count = min(len(rest), _SAMPLED)
            stride = len(rest) / count
            self.rivals += [(*rest[int((i + 0.5) * stride)], stride) for i in range(count)]


class Kinds:
    """All the kinds seen so far. Their number is logarithmic in the range of sizes."""

    def __init__(self, workers: dict[int, Worker], forgetting: float, batch: int) -> None:
        self._workers = workers
        self._forgetting = forgetting
        self._batch = batch
        self._kinds: dict[tuple[int, int], Kind] = {}

    def get(self, cost: float, nbytes: float, *, keep: bool = True) -> Kind:
        key = (math.frexp(cost)[1], math.frexp(nbytes)[1])
        kind = self._kinds.get(key)
        if kind is None:
            kind = Kind(cost, nbytes)
            nearest = self.nearest(cost)
            kind.paces = {w.id: self._first_pace(w, kind, nearest) for w in self._workers.values()}
            kind.rank(self._workers)
            if keep:
                self._kinds[key] = kind
        return kind

    def nearest(self, cost: float | None) -> list[Kind]:
        """The kinds, most like ``cost`` first; without one, those that have taken most time first."""
        if cost is None:
            return sorted(self._kinds.values(), key=lambda k: -k.cost * k.samples)
        return sorted(self._kinds.values(), key=lambda k: (round(abs(math.log2(k.cost / cost))), -k.samples))

    def add(self, worker: Worker) -> None:
        for kind in self._kinds.values():
            kind.paces[worker.id] = self._first_pace(worker, kind, ())
        self.changed()

    def remove(self, worker: Worker) -> None:
        for kind in self._kinds.values():
            del kind.paces[worker.id]
        self.changed()

    def changed(self) -> None:
        """A worker has come, gone, become late or recovered."""
        for kind in self._kinds.values():
            kind.note(JUMP, self._workers)

    def _first_pace(self, worker: Worker, kind: Kind, nearest: Iterable[Kind]) -> Pace:
        guess = kind.cost / worker.rate if worker.rate else 0.0
        for other in nearest:
            known = other.paces[worker.id]
            if known.measured:
                guess = known.mean * kind.cost / other.cost
                if kind.cost > 64 * other.cost:  # the small tasks' time was mostly overhead
                    guess = min(guess, max(64 * known.mean, kind.cost / (worker.rate or SLOW_RATE)))
                break
        lag = kind.bytes / worker.link_rate if worker.link_rate else 0.0
        pace = Pace(guess, lag, self._forgetting, self._batch)
        if worker.rate and worker.variability is not None:
            pace.trust(worker.variability)
        return pace
