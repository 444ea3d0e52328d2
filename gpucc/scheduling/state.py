"""The scheduler's records of workers, size classes, jobs and tasks."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from gpucc.scheduling.timing import Timing

# A late worker gets no new tasks, and its work is quietly given to others. An overdue one is also reported.
LIVE, LATE, OVERDUE, LOST = range(4)

JUMP = 64  # guessed: a jump in one worker's speed ages the ranking as much as this many samples
_EXACT, _SAMPLED = 4, 8  # guessed: rivals that are taken one by one, and sampled from the rest


@dataclass(frozen=True, slots=True)
class WorkerView:
    """What the scheduler believes about a worker."""

    worker: int
    state: Literal["live", "overdue"] = "live"
    rate: float | None = None  # operations a second, without transfers
    variability: float = 0.0  # squared coefficient of variation of a task's time, stragglers aside
    link_rate: float | None = None  # bytes a second
    queued: int = 0  # tasks handed out or reserved for it
    done: int = 0
    overhead: float = 0.0  # seconds between results beyond the time at the worker, when it is kept busy
    cost: float | None = None  # operations in the tasks at which ``rate`` was measured


@dataclass(slots=True, eq=False)
class ScheduledWorker:
    id: int
    rate: float | None = None
    variability: float | None = None
    link_rate: float | None = None
    queue_seconds: float = 0.0  # see ``WorkerJoined``
    depth: int = 2  # the most tasks that it holds
    state: int = LIVE
    handed: list[ScheduledTask] = field(
        default_factory=list
    )  # oldest first; the first is taken to be running
    queue: deque[ScheduledJob] = field(default_factory=deque)  # jobs with tasks reserved here, by their order
    since: float = 0.0  # when the running task began, as far as the master can tell
    due: float = 0.0  # when its result is expected
    residual: float = 0.0  # expected further wait, however long it has run: nothing for a steady worker
    backlog: float = 0.0  # expected seconds for the tasks behind it
    limit: float = math.inf  # the wait after which it is late
    alarm: float = math.inf
    idle_key: tuple[float, int] | None = None  # its entry in the list of idle workers
    done: int = 0
    link_bytes: float = 0.0
    link_seconds: float = 0.0
    withheld: bool = False  # see ``WorkerStatus``
    busy: bool = False
    excused: float = -math.inf  # when it was withheld or stopped being busy; patience runs from then at best

    def free_at(self, now: float) -> float:
        """When it should have finished all that it was handed."""
        soonest = now + self.residual
        return (self.due if self.due > soonest else soonest) + self.backlog


class SizeClass:
    """Every worker's timing for tasks within a factor of two in operations and in bytes."""

    __slots__ = ("age", "bytes", "cost", "fastest", "pooled", "rivals", "samples", "slowest", "timings")

    def __init__(self, cost: float, nbytes: float) -> None:
        self.cost = cost
        self.bytes = nbytes
        self.timings: dict[int, Timing] = {}
        self.samples = 0
        self.age = 0  # news since the last ranking
        self.pooled = 0.0  # tasks a second of all live workers
        self.fastest = 0.0  # the least step
        self.slowest = 0.0  # the longest measured wait for a result; 0 before the first
        self.rivals: list[
            tuple[ScheduledWorker, Timing, float]
        ] = []  # fastest first, and how many each stands for

    def note(self, news: int, workers: dict[int, ScheduledWorker]) -> None:
        """Rank again once in at least as many samples as there are workers, so that a task pays O(log P)."""
        self.age += news
        if self.age >= JUMP and self.age >= len(workers):
            self.rank(workers)

    def rank(self, workers: dict[int, ScheduledWorker]) -> None:
        self.age = 0
        known = [(workers[w], p) for w, p in self.timings.items() if p.step and workers[w].state == LIVE]
        known.sort(key=lambda pair: pair[1].step)
        self.pooled = sum([1 / p.step for _, p in known])
        self.fastest = known[0][1].step if known else 0.0
        self.slowest = max([p.mean + p.lag for _, p in known if p.measured], default=self.slowest)
        self.rivals = [(w, p, 1.0) for w, p in known[:_EXACT]]
        if rest := known[_EXACT:]:
            count = min(len(rest), _SAMPLED)
            stride = len(rest) / count
            self.rivals += [(*rest[int((i + 0.5) * stride)], stride) for i in range(count)]


@dataclass(slots=True, eq=False)
class ScheduledJob:
    id: int
    order: tuple[int, int]
    needed: int
    tasks: int
    size: SizeClass
    cost: float  # of a task
    scale: float  # that cost over the size's
    arrived: float
    purge: bool
    pinned: bool = False
    allowed: frozenset[int] | None = None
    refused_by: frozenset[int] = frozenset()
    done: int = 0  # useful results
    expected: int = 0  # tasks that are counted on: reserved for or handed to workers in good standing
    demand: int = 0  # needed − done − expected, if positive: tasks that any worker may take
    spare: int = 0  # further tasks that a worker with nothing else to do may take
    issued: int = 0
    reserved: dict[int, int] = field(default_factory=dict)  # by worker
    handed: dict[int, ScheduledTask] = field(default_factory=dict)
    horizon: float = 0.0  # when its last needed result was last expected
    horizon_uses: int = 0  # decisions left before that is worked out again
    decoding: bool = False
    closed: bool = False
    promised: dict[int, float] | None = None  # Algorithm 2: each worker's task rate when the job was split
    helpers: dict[int, float] | None = None  # and that of each worker that has reinforced it


@dataclass(slots=True, eq=False)
class ScheduledTask:
    id: int
    job: ScheduledJob
    worker: ScheduledWorker
    timing: Timing
    step: float  # expected seconds
    prefetched: bool
    counted: bool  # part of its job's ``expected``
    purged: bool = False
