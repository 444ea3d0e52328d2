"""Runs submitted jobs on a few threads, first come first served, and delivers them in order."""

from __future__ import annotations

import os
import threading
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from gpucc.devices import Device
from gpucc.engine import Report, Runtime, Ticket
from gpucc.errors import GpuccError
from gpucc.frontend.interrupts import SafeCondition, starter
from gpucc.frontend.job import Job

# While pending jobs hold less than this, the system is not asked how much memory it has.
_UNCOUNTED_BYTES = 128 << 20

# A job's work. It calls the second argument just before it writes to ``out``, and stops if that is False.
Body = Callable[[Ticket, Callable[[], bool]], Any]


@dataclass(slots=True)
class _Entry:
    body: Body
    ticket: Ticket
    device: Device
    nbytes: int
    committed: bool = False
    result: Any = None
    report: Report | None = None  # set once it has finished


class Dispatcher:
    """The calls in progress on one runtime. One lock guards it all, and no user code runs under that lock."""

    def __init__(self, runtime: Runtime, max_pending: int) -> None:
        self.closed = False
        self._runtime = runtime
        self._max_pending = max_pending
        self._pid = os.getpid()
        lock = threading.RLock()
        # Drivers wait for a ring. Ctrl-C inside a condition's notify() can make it lose the next one.
        self._bell: SimpleQueue[None] = SimpleQueue()
        self._news = SafeCondition(lock)  # the herald waits for a settled job with callbacks
        self._room = SafeCondition(lock)  # submit and close wait for calls to end
        self._pending: OrderedDict[Job, _Entry] = OrderedDict()
        self._queue: deque[Job] = deque()
        self._settled: deque[Job] = deque()
        self._blocking: set[Ticket] = set()
        self._bytes: Counter[Device] = Counter()
        self._drivers = self._busy = 0
        self._has_herald = False
        self._herald: int | None = None

    def check_open(self) -> None:
        if self._pid != os.getpid():
            raise GpuccError("this engine was made before a fork and has no threads here; make a new Engine")
        if self.closed:
            raise GpuccError("this engine is closed; make a new Engine")

    def run(self, body: Callable[[Ticket], Any]) -> Any:
        """Take a product in the caller's thread. ``close`` waits for it."""
        self.check_open()
        ticket = self._runtime.ticket()
        try:
            with self._room:
                self.check_open()
                self._blocking.add(ticket)
            return body(ticket)
        finally:
            self._blocking.discard(ticket)  # first, so that Ctrl-C cannot come before it
            if self.closed:
                with self._room:
                    self._room.notify_all()

    def submit(self, body: Body, device: Device, nbytes: int, *, paced: bool) -> Job:
        """Queue a job that holds ``nbytes`` on ``device``, once there is room for it.

        A ``paced`` job comes when an earlier one ends, and so does one that has to wait here. Their timing
        is the engine's own, and must not pass for the caller's arrival rate.
        """
        self.check_open()
        job = Job()
        try:
            with self._room:
                while not (self.closed or self._has_room(device, nbytes)):
                    paced = True
                    self._room.wait()
                self.check_open()
                job._withdraw = self._withdraw
                ticket = self._runtime.ticket(streamed=True, open_loop=not paced)
                self._pending[job] = _Entry(body, ticket, device, nbytes)
                self._bytes[device] += nbytes
                self._queue.append(job)
                self._bell.put(None)
                self._staff()
        except BaseException:
            job.cancel()  # after Ctrl-C nobody holds this job, and it must not hold up later ones
            raise
        return job

    def close(self, *, cancel: bool = False) -> None:
        """Refuse new calls, let those in progress finish (or cancel them), and close the runtime."""
        if self._pid != os.getpid():
            self.closed = True
            return
        try:
            with self._room:
                self.closed = True
                self._room.notify_all()
            self._runtime.closing()
            if not cancel:
                with self._room:
                    self._room.wait_for(self._drained)
        finally:
            with self._room:
                jobs = list(self._pending)
            for job in reversed(jobs):  # last first, or each would make way for the next
                job.cancel()
            self._runtime.close()
            self._bell.put(None)
            with self._room:
                self._news.notify_all()

    def _drained(self) -> bool:
        heard = not self._settled or threading.get_ident() == self._herald
        return heard and not self._pending and not self._blocking

    def _has_room(self, device: Device, nbytes: int) -> bool:
        if len(self._pending) >= self._max_pending:
            return False
        if not self._pending or not self._bytes[device]:
            return True
        total = self._bytes[device] + nbytes
        return total <= _UNCOUNTED_BYTES or total <= device.available_memory() // 2

    def _staff(self) -> None:
        if self._drivers < min(self._busy + len(self._queue), self._runtime.concurrency):
            starter(self._drive, "gpucc-driver")()
            self._drivers += 1

    def _drive(self) -> None:
        while self._run_next():  # a frame of its own, so that an idle thread holds no array
            pass

    def _run_next(self) -> bool:
        self._bell.get()
        with self._room:
            if not self._queue:
                if self.closed:
                    self._bell.put(None)  # for the next driver
                return not self.closed
            job = self._queue.popleft()
            entry = self._pending[job]
            job._started = True
            self._busy += 1
            if self._queue:
                self._staff()  # the pool may have grown
        try:
            entry.result = entry.body(entry.ticket, lambda: self._commit(job))
        except BaseException as error:
            self._finish(job, error)
        else:
            self._finish(job, None)
        return True

    def _commit(self, job: Job) -> bool:
        with self._room:
            if job in self._pending:
                self._pending[job].committed = True
            return job in self._pending

    def _finish(self, job: Job, error: BaseException | None) -> None:
        with self._room:
            self._busy -= 1
            entry = self._pending.get(job)
            if entry is None:
                return  # cancelled meanwhile
            entry.report = entry.ticket.report()
            if error is not None:
                job.report = entry.report
                job.set_exception(error)
                self._retire(job)
            self._deliver()

    def _withdraw(self, job: Job) -> bool:
        if self._pid != os.getpid():
            return False
        try:
            return self._cancel(job)
        except BaseException:
            self._cancel(job)  # left half done by Ctrl-C, it would hold up every later job
            raise

    def _cancel(self, job: Job) -> bool:
        """Each step here, and in what it calls, is safe to repeat."""
        with self._room:
            entry = self._pending.get(job)
            cancellable = entry is not None and not entry.committed
            if entry is not None and cancellable:
                entry.ticket.cancel()
                if job in self._queue:
                    self._queue.remove(job)
                job.report = entry.report or entry.ticket.report()
                job._set_cancelled()
                self._retire(job)
            self._deliver()
            return cancellable

    def _deliver(self) -> None:
        """Settle the finished jobs that no earlier one holds up."""
        while self._pending:
            job, entry = next(iter(self._pending.items()))
            if entry.report is None:
                break
            if not job.done():
                job.report = entry.report
                job.set_result(entry.result)
            self._retire(job)
        self._room.notify_all()
        if self.closed:
            self._news.notify_all()

    def _retire(self, job: Job) -> None:
        if not job.cancelled():  # else cancel() runs its callbacks
            self._announce(job)
        entry = self._pending.pop(job)
        self._bytes[entry.device] -= entry.nbytes
        job._withdraw = None

    def _announce(self, job: Job) -> None:
        if not job._listeners:
            return
        self._settled.append(job)
        self._news.notify_all()
        if not self._has_herald:
            start = starter(self._run_callbacks, "gpucc-callbacks")
            self._has_herald = True
            start()

    def _run_callbacks(self) -> None:
        self._herald = threading.get_ident()
        while True:
            with self._news:
                self._news.wait_for(lambda: self._settled or (self.closed and not self._pending))
                if not self._settled:
                    return
            self._settled[0]._call_listeners(BaseException)
            with self._room:
                self._settled.popleft()
                self._room.notify_all()
