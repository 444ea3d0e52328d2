"""The loop of a worker whose own thread starts its tasks: on the CPU, simulated or remote."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gpucc import threads
from gpucc.blas import join_share
from gpucc.devices.base import SourceLost
from gpucc.workers.base import Executor, Outcome, Work


class Assignment(Protocol):
    # True for the first caller alone: the worker that starts the task, or the engine that purges it.
    claim: Callable[[], bool]
    longest_run: int  # the most tasks like it that may be reported together

    @property
    def owner(self) -> object:
        """Its job."""

    @property
    def intake(self) -> object:
        """None if there is nothing to ``collect``."""

    def prepare(self) -> Work:
        """Encode the task's operands, unless that is done."""

    def collect(self, outcome: Outcome) -> Outcome:
        """Start moving the product to where it will be decoded."""


T = TypeVar("T", bound=Assignment)


class Listener(NamedTuple, Generic[T]):
    """Where a loop reports. Each claimed task is done or dropped, unless the worker fails."""

    done: Callable[[T, Outcome], None]
    run_done: Callable[[Sequence[T], Sequence[Outcome]], None]
    dropped: Callable[[T, Exception], None]  # its job is at fault
    failed: Callable[[BaseException], None]


class WorkerLoop(Generic[T]):
    """A thread that takes tasks in order, and keeps up to ``executor.depth`` of them in flight."""

    def __init__(self, executor: Executor, listener: Listener[T], name: str, cpu_workers: int) -> None:
        self._executor = executor
        self._listener = listener
        self._inbox: SimpleQueue[T | None] = SimpleQueue()
        self._started: deque[tuple[T, Callable[[], Outcome]]] = deque()
        self._stopping = False
        self.thread = threads.start(partial(self._run, cpu_workers), name)

    def extend(self, tasks: Iterable[T]) -> None:
        for task in tasks:
            self._inbox.put(task)

    def stop(self) -> None:
        self._stopping = True
        self._inbox.put(None)

    def _run(self, cpu_workers: int) -> None:
        # The two steps are methods so that no local keeps a task's arrays alive while the thread is idle.
        try:
            if self._executor.device is not None:
                threads.at_exit(self, [threading.current_thread()].copy)
            join_share(cpu_workers)
            with np.errstate(all="ignore"):
                while not self._stopping:
                    if self._started and (len(self._started) >= self._executor.depth or self._inbox.empty()):
                        self._finish(*self._started.popleft())
                    else:
                        self._start(self._inbox.get())
        except BaseException as error:  # even SystemExit, or its tasks would wait to be found overdue
            self._listener.failed(error)
        finally:
            threads.not_at_exit(self)
            self._started.clear()
            while not self._inbox.empty():
                self._inbox.get()

    def _start(self, task: T | None) -> None:
        if task is None or not task.claim():
            return
        try:
            work = task.prepare()
        except Exception as error:
            self._listener.dropped(task, error)
            return
        try:
            self._started.append((task, self._executor.start(work)))
        except (MemoryError, SourceLost) as error:
            self._listener.dropped(task, error)

    def _finish(self, task: T, wait: Callable[[], Outcome]) -> None:
        try:
            outcome = task.collect(wait())
        except MemoryError as error:
            self._listener.dropped(task, error)
        else:
            self._listener.done(task, outcome)
