"""The engine's workers, and what has become of each."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any, Protocol

from gpucc.core.reports import WorkerStats
from gpucc.scheduling import WorkerView
from gpucc.workers.base import Executor, Status

log = logging.getLogger("gpucc")


class Inbox(Protocol):
    """Where a worker's tasks wait."""

    def extend(self, tasks: Any) -> None: ...

    def stop(self) -> None: ...


@dataclass(eq=False, slots=True)
class Member:
    """A worker. Once it is retired, only its name and its counts are left."""

    number: int
    name: str
    executor: Executor | None
    inbox: Inbox | None = None
    gone: str | None = None  # "lost" or "set aside"
    reason: str = ""
    done: int = 0
    wasted: int = 0
    held: dict[object, int] = field(default_factory=dict)  # bytes of shards, for each resident matrix
    sent: int = 0
    last_view: WorkerView | None = None  # the scheduler's, when it left
    status: Status = field(default_factory=Status)  # as the scheduler last heard it

    def __str__(self) -> str:
        return f"worker {self.number} ({self.name})"

    def retire(self) -> None:
        executor, inbox, self.executor, self.inbox = self.executor, self.inbox, None, None
        if inbox is not None:
            inbox.stop()
        try:
            if executor is not None:
                executor.on_status = None
                executor.close()
        except Exception:
            log.debug("%s did not close cleanly", self, exc_info=True)

    def take_status(self, status: Status) -> None:
        before, self.status = self.status, status
        if status.state == "lost" != before.state:
            log.warning("%s is lost: %s; jobs will wait for another", self, status.reason)
        elif status.state == "paused" != before.state:
            log.info("%s is paused: %s", self, status.reason)
        elif status.busy and not before.busy:
            log.info("%s is busy with other tasks; jobs will wait for it", self)

    def describe(self, silent: float | None) -> str:
        """For an error message. It has been ``silent`` for so many seconds, unless it has no task."""
        if self.gone:
            return f"{self.gone}: {self.reason}"
        if self.status.state != "live":
            return f"{self.status.state}: {self.status.reason}"
        if silent is None:
            return "idle"
        return f"no answer to its task for {silent:.1f} s" + ", being busy with others" * self.status.busy

    def stats(self, view: WorkerView | None) -> WorkerStats:
        view = self.last_view or view or WorkerView(self.number)
        gflops = view.rate / 1e9 if view.rate and self.done else None
        queued = 0 if self.executor is None else view.queued
        state = self.gone or (view.state if self.status.state == "live" else self.status.state)
        held = 0 if self.gone else sum(list(self.held.values()))
        return WorkerStats(
            self.name, state, gflops, view.link_rate, queued, self.done, self.wasted, held, self.sent
        )


@dataclass(slots=True)
class Counts:
    """Since the engine was made."""

    decoded: int = 0
    done: int = 0
    wasted: int = 0
    purged: int = 0

    def waste(self, member: Member) -> None:
        member.wasted += 1
        self.wasted += 1
