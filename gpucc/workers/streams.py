"""Workers that are CUDA streams.

One thread queues the tasks of all of a GPU's workers, since several would spend their time passing the GIL
around. It takes them in *runs*: tasks of one job that a stream computes back to back, and that are reported
together. Each worker's own thread only sleeps until a run has ended, so a stream that hangs holds no other.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from queue import SimpleQueue
from typing import Any, Generic

import numpy as np

from gpucc import threads
from gpucc.devices.base import SourceLost
from gpucc.devices.cuda.lane import CudaLane
from gpucc.workers.base import Outcome, Stripes, Work
from gpucc.workers.executor import LocalExecutor
from gpucc.workers.loop import Listener, T

Waiter = Callable[[], Sequence[Outcome]]


class StreamExecutor(LocalExecutor):
    _lane: CudaLane
    depth = 2  # derived: runs. The next is on the stream while the host wakes up from the last
    queue_seconds = 5e-4  # guessed: several times what the host takes to wake up and queue more

    def start_run(self, works: Sequence[Work]) -> Waiter:
        """``start`` for several products. A task on a resident matrix is a run by itself."""
        operands, device = [], self.device
        for a, b, out, *_ in works:
            if isinstance(a, Stripes):
                (work,) = works
                wait_for_one = self.start(work)
                return lambda: [wait_for_one()]
            left, right = a.own, b.own
            if not (left and right and left.device is right.device is device):
                left, right = self._fetch(a), self._fetch(b)
            operands.append((left, right, out))
        products, wait = self._lane.multiply_run(operands)
        return lambda: list(map(Outcome, products, wait()))


class Enqueuer:
    """The thread that feeds one GPU's streams."""

    def __init__(self) -> None:
        self._hungry: SimpleQueue[StreamLoop[Any] | None] = SimpleQueue()
        self.feed = self._hungry.put
        self.thread = threads.start(self._run, "gpucc-enqueuer")

    def stop(self) -> None:
        self.feed(None)

    def _run(self) -> None:
        threads.at_exit(self, [threading.current_thread()].copy)
        try:
            with np.errstate(all="ignore"):
                while loop := self._hungry.get():
                    loop.start_runs()
                    del loop  # or a worker that has left would keep its stream
        finally:
            threads.not_at_exit(self)


class StreamLoop(Generic[T]):
    """One stream's tasks. Those in its inbox can still be purged."""

    def __init__(self, executor: StreamExecutor, listener: Listener[T], name: str, enqueuer: Enqueuer):
        self._executor, self._listener, self._feed = executor, listener, enqueuer.feed
        self._inbox: deque[T] = deque()
        self._runs: SimpleQueue[tuple[list[T], Waiter] | None] = SimpleQueue()
        self._started = self._ended = 0  # runs; each count has one writer
        self._stopping = False
        self.thread = threads.start(self._run, name)

    def extend(self, tasks: Iterable[T]) -> None:
        self._inbox.extend(tasks)
        self._feed(self)

    def stop(self) -> None:
        self._stopping = True
        self._runs.put(None)
        self._feed(self)  # which empties the inbox

    def start_runs(self) -> None:
        """For the enqueuer's thread."""
        try:
            while self._inbox and self._started - self._ended < self._executor.depth and not self._stopping:
                self._start(*self._gather())
        except BaseException as error:  # even SystemExit, since the GPU's other workers need this thread
            self._stopping = True
            self._listener.failed(error)
        if self._stopping:
            self._inbox.clear()

    def _gather(self) -> tuple[list[T], list[Work]]:
        """The next run, with its operands encoded."""
        inbox, tasks, works = self._inbox, list[T](), []
        owner = inbox[0].owner
        while inbox and inbox[0].owner is owner and len(tasks) < inbox[0].longest_run:
            if (task := inbox.popleft()).claim():
                try:
                    works.append(task.prepare())
                except Exception as error:
                    self._listener.dropped(task, error)
                else:
                    tasks.append(task)
        return tasks, works

    def _start(self, tasks: list[T], works: list[Work]) -> None:
        if not tasks:
            return
        try:
            wait = self._executor.start_run(works)
        except (MemoryError, SourceLost) as error:
            self._drop(tasks, error)
        else:
            self._started += 1
            self._runs.put((tasks, wait))

    def _run(self) -> None:
        try:
            threads.at_exit(self, [threading.current_thread()].copy)
            while self._finish(self._runs.get()):  # so that no local keeps a run's arrays while it is idle
                pass
        except BaseException as error:
            self._listener.failed(error)
        finally:
            threads.not_at_exit(self)
            while not self._runs.empty():
                self._runs.get()

    def _finish(self, run: tuple[list[T], Waiter] | None) -> bool:
        if run is None or self._stopping:
            return False
        tasks, wait = run
        try:
            try:
                outcomes = wait()
            finally:
                self._ended += 1
                if self._inbox:
                    self._feed(self)
            collected = [t.collect(o) if t.intake else o for t, o in zip(tasks, outcomes, strict=True)]
        except MemoryError as error:
            self._drop(tasks, error)
        else:
            self._listener.run_done(tasks, collected)
        return True

    def _drop(self, tasks: list[T], error: Exception) -> None:
        for task in tasks:
            self._listener.dropped(task, error)
