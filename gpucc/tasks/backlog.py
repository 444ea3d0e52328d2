"""How much work an engine has at hand, for a cluster that grows with its load."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass

_LEAST = 1e-3  # guessed: seconds, for any job that is open


@dataclass(slots=True)
class _Call:
    pieces: int
    arrived: int = 0
    seconds: float = 0.0  # for one piece


class Backlog:
    """Any thread may call ``expect``. The rest is the coordinator's."""

    def __init__(self) -> None:
        self.queue: Sized = ()  # the submitted jobs that have not begun
        self._calls: dict[int | None, _Call] = {}  # those of several pieces, by their order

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

    def seconds(self, jobs: Mapping[int, tuple[float, float]], *, busy: bool) -> float:
        """For one worker, given ``Scheduler.backlog`` and whether any job is open."""
        total, wholes = 0.0, []
        for order, (left, whole) in jobs.items():
            call = self._calls.get(order, _Call(1))
            call.seconds = whole
            total += left
            wholes.append(whole * call.pieces)
        total += sum(max(call.pieces - call.arrived, 0) * call.seconds for call in list(self._calls.values()))
        total += len(self.queue) * statistics.fmean(wholes or [0.0])  # they are taken to be like the others
        return max(total, _LEAST) if busy else total
