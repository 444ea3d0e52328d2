"""The engine's workers, and what has become of each."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field
from typing import Any, Protocol

from gpucc.engine.reports import WorkerStats
from gpucc.scheduling import WorkerView
from gpucc.workers.base import Executor

log = logging.getLogger("gpucc")


class Inbox(Protocol):
    """Where a worker's tasks wait."""

    def put(self, task: Any) -> None: ...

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

    def __str__(self) -> str:
        return f"worker {self.number} ({self.name})"

    def retire(self) -> None:
        executor, inbox, self.executor, self.inbox = self.executor, self.inbox, None, None
        if inbox is not None:
            inbox.stop()
        try:
            if executor is not None:
                executor.close()
        except Exception:
            log.debug("%s did not close cleanly", self, exc_info=True)

    def stats(self, view: WorkerView | None) -> WorkerStats:
        view = self.last_view or view or WorkerView(self.number)
        gflops = view.rate / 1e9 if view.rate and self.done else None
        queued = 0 if self.executor is None else view.queued
        state, held = self.gone or view.state, 0 if self.gone else sum(list(self.held.values()))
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
