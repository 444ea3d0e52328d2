"""Tasks on their way through the workers. Once they are submitted, only the coordinator changes them."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Callable, Sequence, Set
from functools import partial
from operator import attrgetter
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices import Buffer, Lane
from gpucc.errors import DeviceError
from gpucc.tasks.members import Member
from gpucc.workers.base import Outcome, RemoteCall, Work

job_numbers = itertools.count()
_is_writing = attrgetter("writing")


class Task:
    """One task. ``work`` is called only as its worker comes to it, so that encoding overlaps the products.

    A result that is not of the ``expected`` shape and type sets its worker aside. ``intake`` is the lane that
    brings it to the master's device. With ``in_place``, the work writes straight into the caller's array.
    """

    __slots__ = (
        "_work", "began", "claim", "ended", "expected", "fate", "handed", "in_place", "intake", "key",
        "longest_run", "member", "number", "owner", "reinforcing", "writing",
    )  # fmt: skip

    def __init__(
        self,
        key: Any,
        member: Member,
        work: Callable[[Task], Work | RemoteCall],
        *,
        reinforcing: bool,
        expected: tuple[tuple[int, ...], np.dtype[Any]] | None = None,
        intake: Lane | None = None,
        in_place: bool = False,
    ) -> None:
        self.key, self.member, self.reinforcing = key, member, reinforcing  # equal keys, equal results
        self._work: Callable[[Task], Work | RemoteCall] | None = work
        self.expected, self.intake, self.in_place = expected, intake, in_place
        self.writing = in_place  # until it has certainly stopped: a stalled task cannot be made to
        self.owner: TaskSet | None = None  # from when it is issued until it ends
        self.number = -1  # the scheduler's
        self.handed = time.perf_counter()
        self.began: float | None = None
        self.ended: float | None = None
        self.fate = "unfinished"  # see ``TaskRecord``
        self.longest_run = 1
        self.claim: Callable[[], bool] = partial(threading.Lock().acquire, False)

    def prepare(self) -> Any:
        self.began = time.perf_counter()
        if (work := self._work) is None:
            raise RuntimeError("the task was written off")
        return work(self)

    def collect(self, outcome: Outcome) -> Outcome:
        """Copies between devices thus overlap the other products, and do not queue up behind the last."""
        owner, intake = self.owner, self.intake
        if intake is None or outcome.product.device is intake.device:
            return outcome
        if owner is None or owner.closed or self.flaw(outcome):
            return outcome
        try:
            return outcome._replace(product=intake.fetch(outcome.product))
        except DeviceError:
            if intake.device.failed:  # the job's trouble, and not this worker's
                return outcome
            raise

    def flaw(self, outcome: Outcome) -> str | None:
        """What is plainly wrong with a result, if anything."""
        if self.expected is None:
            return None
        (shape, dtype), array = self.expected, outcome.product.array
        found = getattr(array, "shape", None), getattr(array, "dtype", None)
        return None if found == self.expected else f"it returned {found[1]} {found[0]} for {dtype} {shape}"

    def end(self, fate: str, now: float) -> None:
        self.fate, self.ended, self.owner, self._work = fate, now, None, None


class Result(NamedTuple):
    buffer: Buffer  # or a remote call's answer
    task: Task


class Progress(NamedTuple):
    """A set's results once there are as many as it needs, for the caller's thread to read at leisure."""

    owner: TaskSet
    results: dict[Any, Result]
    writers: bool  # whether an unfinished task may yet write into the caller's array


class Vacancy(NamedTuple):
    """A worker that is to get one more task of a set."""

    member: Member
    reinforcing: bool  # beyond the plan
    owner: TaskSet
    outstanding: Callable[[], list[tuple[Any, float]]]  # keys and when they are due, soonest first


class TaskSet:
    """One job of the scheduler's: tasks that any worker may take, or a single one that is ``pinned``.

    ``prefer`` hears of keys that should come next. ``observe`` hears of every result, even after closing.
    """

    def __init__(
        self,
        group: int,
        mailbox: SimpleQueue[Any],
        next_task: Callable[[Vacancy], Task],
        needed: int,
        *,
        pinned: bool = False,
        announces: bool = False,
        prefer: Callable[[Sequence[Any]], None] = lambda keys: None,
        observe: Callable[[Task, Outcome], None] | None = None,
    ) -> None:
        self.number, self.group = next(job_numbers), group
        self.next_task, self.needed, self.prefer, self.observe = next_task, needed, prefer, observe
        self.pinned, self.announces = pinned, announces  # the latter: the caller hears of each task's end
        self.began = time.perf_counter()
        self.issued: list[Task] = []
        self.running: dict[int, Task] = {}
        self.results: dict[Any, Result] = {}
        self.offered = False  # the caller has had its ``Progress``, so no new task may write in place
        self.closed = False
        self.awaited: tuple[Set[Any], SimpleQueue[bool]] | None = None  # keys, and who waits for them all
        self._mailbox: SimpleQueue[Any] | None = mailbox

    def tell(self, message: Progress | Result | Task | Member | Exception) -> None:
        if self._mailbox is not None:
            self._mailbox.put(message)

    def add(self, result: Result) -> None:
        self.results[result.task.key] = result
        if self.announces:
            self.tell(result)
        if self.awaited and self.awaited[0] <= self.results.keys():
            self.awaited[1].put(True)

    def progress(self) -> Progress:
        self.offered = True
        return Progress(self, dict(self.results), any(map(_is_writing, self.issued)))

    def close(self) -> None:
        self.closed, self.results, self._mailbox = True, {}, None
