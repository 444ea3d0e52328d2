"""The scheduler's records of workers, jobs and tasks."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from gpucc.scheduling.kinds import Kind
    from gpucc.scheduling.pace import Pace

# A late worker gets no new tasks, and its work is quietly given to others. An overdue one is also reported.
LIVE, LATE, OVERDUE, LOST = range(4)


@dataclass(frozen=True, slots=True)
class WorkerView:
    """What the scheduler believes about a worker."""

    worker: int
    state: Literal["live", "overdue", "lost"] = "live"
    rate: float | None = None  # operations a second, without transfers
    variability: float = 0.0  # squared coefficient of variation of a task's time, stragglers aside
    link_rate: float | None = None  # bytes a second
    queued: int = 0  # tasks handed out or reserved for it
    done: int = 0
    straggle_rate: float = 0.0  # share of its recent tasks that were late
    straggle_seconds: float = 0.0  # by how much, on average
    overhead: float = 0.0  # seconds between results beyond the time at the worker, when it is kept busy
    cost: float | None = None  # operations in the tasks at which ``rate`` was measured


@dataclass(slots=True, eq=False)
class Worker:
    id: int
    rate: float | None = None
    variability: float | None = None
    link_rate: float | None = None
    state: int = LIVE
    handed: list[Task] = field(default_factory=list)  # oldest first; the first is taken to be running
    queue: deque[Job] = field(default_factory=deque)  # jobs with tasks reserved here, by their order
    since: float = 0.0  # when the running task began, as far as the master can tell
    due: float = 0.0  # when its result is expected
    residual: float = 0.0  # expected further wait, however long it has run: nothing for a steady worker
    backlog: float = 0.0  # expected seconds for the tasks behind it
    limit: float = math.inf  # the wait after which it is late
    alarm: float = math.inf
    idle_key: tuple[float, int] | None = None  # its entry in the list of idle workers
    done: int = 0
    straggle_rate: float = 0.0
    straggle_seconds: float = 0.0
    link_bytes: float = 0.0
    link_seconds: float = 0.0

    def free_at(self, now: float) -> float:
        """When it should have finished all that it was handed."""
        soonest = now + self.residual
        return (self.due if self.due > soonest else soonest) + self.backlog


@dataclass(slots=True, eq=False)
class Job:
    id: int
    order: tuple[int, int]
    needed: int
    tasks: int
    kind: Kind
    cost: float  # of a task
    scale: float  # that cost over the kind's
    arrived: float
    purge: bool
    pinned: bool = False
    allowed: frozenset[int] | None = None
    done: int = 0  # useful results
    expected: int = 0  # tasks that are counted on: reserved for or handed to workers in good standing
    demand: int = 0  # needed − done − expected, if positive: tasks that any worker may take
    spare: int = 0  # further tasks that a worker with nothing else to do may take
    issued: int = 0
    reserved: dict[int, int] = field(default_factory=dict)  # by worker
    handed: dict[int, Task] = field(default_factory=dict)
    horizon: float = 0.0  # when its last needed result was last expected
    horizon_uses: int = 0  # decisions left before that is worked out again
    decoding: bool = False
    closed: bool = False
    promised: dict[int, float] | None = None  # Algorithm 2: each worker's task rate when the job was split
    helpers: dict[int, float] | None = None  # and that of each worker that has reinforced it


@dataclass(slots=True, eq=False)
class Task:
    id: int
    job: Job
    worker: Worker
    pace: Pace
    step: float  # expected seconds
    prefetched: bool
    counted: bool  # part of its job's ``expected``
    purged: bool = False
