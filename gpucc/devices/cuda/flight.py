"""Work that is queued on a GPU and not yet seen to be complete: its events, its memory, and if it hangs."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Collection
from typing import Any

PATIENCE = 1.0  # guessed: seconds in which any step ends, its products aside
SLOWEST_RATE = 1e10  # guessed: operations a second, as of a small share of a card with slow float64


class EventRing(deque[Any]):
    """Events to be recorded again, the longest unused first. It grows to the most that are needed at once.

    Each stream of ours has its own. So a thread that waits for an event just as it is taken for other work
    waits a little too long, but never for a stream that hangs.
    """

    def __init__(self, cuda: Any, least: int, owner: object = None, **flags: bool) -> None:
        super().__init__()
        self._cuda, self._least, self._owner, self._flags = cuda, least, owner, flags

    def take(self, count: int) -> list[Any]:
        events: list[Any] = []
        while len(events) < count:
            try:
                events.append(self.popleft())
            except IndexError:
                for _ in range(self._least):
                    event = self._cuda.Event(**self._flags)
                    event.owner = self._owner  # a green context must outlast its events
                    self.append(event)
        return events


class Mark:
    """A place in a stream. Once the host has seen the stream pass it, it lets go of all, its event too."""

    __slots__ = ("awaited", "event", "patience", "references", "ring", "stuck_at")

    def __init__(self, ring: EventRing, patience: float = math.inf) -> None:
        self.ring = ring
        try:
            self.event = ring.popleft()
        except IndexError:
            (self.event,) = ring.take(1)
        self.references: list[Any] = []  # what the work before it touches
        self.awaited: Collection[Mark] = ()  # what that work waits for, on other streams
        self.patience = patience  # seconds that it may take from then on
        self.stuck_at = math.inf

    def is_passed(self) -> bool:
        return (event := self.event) is None or event.done

    def is_stuck(self) -> bool:
        """For a stream's first unfinished mark. Its time runs from when this is first asked."""
        if self.stuck_at == math.inf and all(mark.is_passed() for mark in self.awaited):
            self.stuck_at = time.monotonic() + self.patience
        return time.monotonic() > self.stuck_at


class InFlight:
    """The marks of one device. Its streams share it, so that any wait also releases what idle ones hold."""

    def __init__(self) -> None:
        # The garbage collector can close a lane from inside these methods.
        self._lock = threading.RLock()
        self._releasing = False
        self.marks: dict[int, deque[Mark]] = {}  # by stream, oldest first; only streams that have any

    def hold(self, stream: Any, mark: Mark) -> None:
        """Record the mark's event, and keep the mark until that is complete."""
        mark.event.record(stream)
        with self._lock:
            self.marks.setdefault(stream.ptr, deque()).append(mark)

    def release_finished(self) -> None:
        finished = []  # dropped on return, so that no destructor runs under the lock
        with self._lock:
            if self._releasing:
                return
            try:
                self._releasing = True
                for key, marks in list(self.marks.items()):
                    while marks and marks[0].event.done:
                        mark = marks.popleft()
                        finished.append(mark.references)
                        event, mark.event, mark.references, mark.awaited = mark.event, None, [], ()
                        mark.ring.append(event)
                    if not marks:
                        del self.marks[key]
            finally:
                self._releasing = False

    def unfinished(self) -> list[list[Mark]]:
        """For each stream."""
        with self._lock:
            return [list(marks) for marks in list(self.marks.values())]
