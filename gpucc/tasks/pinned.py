"""Tasks that only one worker can take, because it holds their shards.

Their caller decides what to do when one is late. The scheduler times them like any others, so it still tells
which workers are overdue, and when to give up on them all.
"""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from queue import SimpleQueue
from typing import Any

from gpucc.methods.coded.tasks import job_numbers
from gpucc.scheduling import messages as m
from gpucc.tasks.members import Counts, Member
from gpucc.workers.base import Outcome, Work


class PinnedJob:
    """The tasks of one product. ``observe`` hears of every result, even after the job has closed."""

    def __init__(self, observe: Callable[[PinnedTask, Outcome], None]) -> None:
        self.number = next(job_numbers)
        self.observe = observe
        self.mailbox: SimpleQueue[Any] = SimpleQueue()  # each task that ends, and any error
        self.tasks: list[PinnedTask] = []
        self.closed = False


class PinnedTask:
    """Once it is submitted, only the coordinator changes it."""

    def __init__(
        self, job: PinnedJob, member: Member, work: Work, shape: tuple[int, ...], *, reinforcing: bool
    ) -> None:
        assert work.b.own is not None
        self.job, self.member, self.reinforcing = job, member, reinforcing
        self.flops, self.expected = work.flops, (shape, work.b.own.array.dtype)
        self.nbytes = work.b.own.array.nbytes + work.b.own.array.itemsize * shape[1] * shape[2]
        self.work: Work | None = work
        self.handed = work.handed
        self.number = -1  # the scheduler's
        self.began: float | None = None
        self.ended: float | None = None
        self.fate = "unfinished"
        self.outcome: Outcome | None = None
        self._claim = threading.Lock()

    def claim(self) -> bool:
        return self._claim.acquire(blocking=False)

    def prepare(self) -> Work:
        self.began = time.perf_counter()
        if (work := self.work) is None:
            raise RuntimeError("the task was written off")
        return work

    def collect(self, outcome: Outcome) -> Outcome:
        return outcome

    def flaw(self, outcome: Outcome) -> str | None:
        """What is plainly wrong with a result, if anything."""
        (shape, dtype), array = self.expected, outcome.product.array
        found = getattr(array, "shape", None), getattr(array, "dtype", None)
        return None if found == self.expected else f"it returned {found[1]} {found[0]} for {dtype} {shape}"


class PinnedTasks:
    """The coordinator's records of them. To the scheduler, each task is a job of its own."""

    def __init__(self, events: deque[m.Event], counts: Counts, clock: Callable[[], float]) -> None:
        self._events, self._counts, self._clock = events, counts, clock
        self.jobs: set[PinnedJob] = set()  # the open ones
        self.tasks: dict[int, PinnedTask] = {}  # the unfinished ones, by the number of the scheduler's job
        self._keys: dict[PinnedTask, int] = {}
        # The workers that still owe a result which its product did without. Any thread may look one up.
        self.behind: dict[Member, PinnedTask] = {}

    def submit(self, tasks: Collection[PinnedTask]) -> None:
        for task in tasks:
            self.jobs.add(task.job)
            task.job.tasks.append(task)
            key = self._keys[task] = next(job_numbers)
            self.tasks[key] = task
            if task.member.executor is None:
                self._end(task, "lost")
            else:
                self._events.append(m.TaskPinned(key, task.member.number, task.flops, task.nbytes))

    def dispatch(self, run: m.Run) -> None:
        task = self.tasks[run.job]
        task.number = run.task
        assert task.member.inbox is not None
        task.member.inbox.put(task)

    def done(self, task: PinnedTask, outcome: Outcome) -> None:
        task.member.done += 1
        self._counts.done += 1
        task.job.observe(task, outcome)
        if task.job.closed:
            self._counts.waste(task.member)
        else:
            task.outcome = outcome
        self._end(task, "unused")
        self._events.append(
            m.TaskDone(task.number, outcome.seconds, True, outcome.link_bytes, outcome.link_seconds)
        )

    def dropped(self, task: PinnedTask, error: Exception | None) -> None:
        if task.ended is None:
            if error is not None:
                task.job.mailbox.put(error)
            self._end(task, "purged")
            self._events.append(m.TaskDropped(task.number))

    def lose(self, member: Member) -> None:
        for task in [task for task in self.tasks.values() if task.member is member]:
            task.claim()
            self._end(task, "lost")

    def finish(self, job: PinnedJob, used: Collection[PinnedTask] | None, late: Collection[Member]) -> None:
        """Close a job, whose result came from the ``used`` tasks, or which was given up if that is None."""
        job.closed = True
        self.jobs.discard(job)
        self._counts.decoded += bool(used)
        tasks, job.tasks = job.tasks, []
        for task in tasks:
            if task.outcome is not None and task not in (used or ()):
                self._counts.waste(task.member)
            task.outcome = None
            if task.ended is not None:
                continue
            if task.member in late and task.member not in self.behind:
                self.behind[task.member] = task  # its result will show that the worker is back
            elif task.claim():
                self._counts.purged += 1
                self.dropped(task, None)
                continue
            self._events.append(m.JobClosed(self._keys[task]))
        while not job.mailbox.empty():
            job.mailbox.get()  # its tasks refer back to it

    def stop(self, error: Callable[[], Exception]) -> None:
        for job in self.jobs:
            job.mailbox.put(error())
        self.jobs.clear()
        for task in list(self.tasks.values()):
            task.claim()
            self._end(task, "lost")

    def _end(self, task: PinnedTask, fate: str) -> None:
        del self.tasks[self._keys.pop(task)]
        task.work, task.fate, task.ended = None, fate, self._clock()
        if self.behind.get(task.member) is task:
            del self.behind[task.member]
        if not task.job.closed:
            task.job.mailbox.put(task)
