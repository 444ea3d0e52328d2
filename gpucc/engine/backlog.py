"""How much work an engine has at hand, for a cluster that grows with its load."""

from __future__ import annotations

import statistics
from collections import deque
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass

_SATURATED = 0.75  # the share of their time for which the workers multiply
_REMEMBERED = 15.0  # seconds
_LEAST = 1e-3  # seconds, for any job that is open


@dataclass(slots=True)
class _Call:
    pieces: int
    arrived: int = 0
    seconds: float = 0.0  # for one piece


class Backlog:
    """Any thread may call ``expect``. The rest is the coordinator's."""

    def __init__(self) -> None:
        self.queue: Sized = ()  # the submitted jobs that have not begun
        self.worked = 0.0  # seconds that all the workers have multiplied for
        self._calls: dict[int | None, _Call] = {}  # those of several pieces, by their order
        self._workers = 0
        self._history: deque[tuple[float, float]] = deque()  # times, and ``worked`` then

    @contextmanager
    def expect(self, order: int, pieces: int) -> Iterator[None]:
        try:
            self._calls[order] = _Call(pieces)
            yield
        finally:
            self._calls.pop(order, None)

    def arrived(self, order: int | None) -> None:
        if call := self._calls.get(order):
            call.arrived += 1

    def seconds(
        self, jobs: Mapping[int, tuple[float, float]], workers: int, now: float, pinned: bool
    ) -> float:
        """For one worker, given ``Scheduler.backlog`` and whether any pinned job is open."""
        total, wholes = 0.0, []
        for order, (left, whole) in jobs.items():
            call = self._calls.get(order, _Call(1))
            call.seconds = whole
            total += left
            wholes.append(whole * call.pieces)
        total += sum(max(call.pieces - call.arrived, 0) * call.seconds for call in list(self._calls.values()))
        total += len(self.queue) * statistics.fmean(wholes or [0.0])  # they are taken to be like the others
        working = bool(jobs) or pinned
        return max(total, self._streak(workers, now, working), _LEAST * working)

    def _streak(self, workers: int, now: float, working: bool) -> float:
        """A loop or a stream does not say how long it is. If it saturates the pool, expect as much again."""
        history = self._history
        if workers != self._workers or (history and not working and history[-1][1] == self.worked):
            history.clear()
        self._workers = workers
        history.append((now, self.worked))
        while now - history[0][0] > _REMEMBERED:
            history.popleft()
        elapsed, worked = now - history[0][0], self.worked - history[0][1]
        return worked if worked >= _SATURATED * workers * elapsed else 0.0
