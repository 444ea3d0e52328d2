"""Runs submitted jobs on a few threads, first come first served, and delivers them in order."""

from __future__ import annotations

import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gpucc.devices import Device
from gpucc.engine import Report, Runtime, Ticket
from gpucc.errors import GpuccError
from gpucc.frontend.job import Job
from gpucc.scheduling import InOrder

# While pending jobs hold less than this, the system is not asked how much memory it has.
_UNCOUNTED_BYTES = 128 << 20

# A job's work. It calls the second argument just before it writes to ``out``, and stops if that is False.
Body = Callable[[Ticket, Callable[[], bool]], Any]


@dataclass(slots=True)
class _Entry:
    number: int
    body: Body
    ticket: Ticket
    device: Device
    nbytes: int
    committed: bool = False
    result: Any = None
    report: Report | None = None


class Dispatcher:
    """The calls in progress on one runtime. One lock guards it all, and no user code runs under that lock."""

    def __init__(self, runtime: Runtime, max_pending: int) -> None:
        self.closed = False
        self._runtime = runtime
        self._max_pending = max_pending
        self._pid = os.getpid()
        lock = threading.RLock()
        self._work = threading.Condition(lock)  # drivers wait for a queued job
        self._news = threading.Condition(lock)  # the herald waits for a settled job with callbacks
        self._room = threading.Condition(lock)  # submit and close wait for calls to end
        self._pending: dict[Job, _Entry] = {}
        self._order: InOrder[Job] = InOrder()
        self._submitted = 0
        self._queue: deque[Job] = deque()
        self._settled: deque[Job] = deque()
        self._blocking: set[Ticket] = set()
        self._bytes: Counter[Device] = Counter()
        self._drivers = self._busy = 0
        self._herald: threading.Thread | None = None

    def check_open(self) -> None:
        if self._pid != os.getpid():
            raise GpuccError("this engine was made before a fork and has no threads here; make a new Engine")
        if self.closed:
            raise GpuccError("this engine is closed; make a new Engine")

    @contextmanager
    def blocking_call(self) -> Iterator[Ticket]:
        """A ticket for a product taken in the caller's thread, which ``close`` waits for."""
        self.check_open()
        ticket = self._runtime.ticket()
        try:
            with self._room:
                self.check_open()
                self._blocking.add(ticket)
            yield ticket
        finally:
            with self._room:
                self._blocking.discard(ticket)
                if self.closed:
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
                entry = _Entry(self._submitted, body, ticket, device, nbytes)
                # No call in this line, so that Ctrl-C cannot leave a gap in the numbers.
                self._pending[job], self._submitted = entry, entry.number + 1
                self._bytes[device] += nbytes
                self._queue.append(job)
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
            with self._room:
                self._work.notify_all()
                self._news.notify_all()

    def _drained(self) -> bool:
        heard = not self._settled or threading.current_thread() is self._herald
        return heard and not self._pending and not self._blocking

    def _has_room(self, device: Device, nbytes: int) -> bool:
        if len(self._pending) >= self._max_pending:
            return False
        held = self._bytes[device]
        return (
            not held or held + nbytes <= _UNCOUNTED_BYTES or held + nbytes <= device.available_memory() // 2
        )

    def _staff(self) -> None:
        self._work.notify()
        if self._drivers < min(self._busy + len(self._queue), self._runtime.concurrency):
            threading.Thread(target=self._drive, name="gpucc-driver", daemon=True).start()
            self._drivers += 1

    def _drive(self) -> None:
        while self._run_next():  # a frame of its own, so that an idle thread holds no array
            pass

    def _run_next(self) -> bool:
        with self._work:
            self._work.wait_for(lambda: self._queue or self.closed)
            if not self._queue:
                return False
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
                self._retire(job)
                job.set_exception(error)
                self._announce(job)
            self._deliver(self._order.put(entry.number, job))

    def _withdraw(self, job: Job) -> bool:
        if self._pid != os.getpid():
            return False
        with self._room:
            entry = self._pending.get(job)
            if entry is None or entry.committed:
                return False
            entry.ticket.cancel()
            if job in self._queue:
                self._queue.remove(job)
            self._retire(job)
            job._set_cancelled()
            if entry.report is None:  # else it has finished, and waits for its turn
                self._deliver(self._order.put(entry.number, job))
        return True

    def _deliver(self, jobs: list[Job]) -> None:
        for job in jobs:
            if job in self._pending:  # those that failed or were cancelled only kept their place
                job.set_result(self._retire(job).result)
                self._announce(job)

    def _retire(self, job: Job) -> _Entry:
        entry = self._pending.pop(job)
        self._bytes[entry.device] -= entry.nbytes
        job.report = entry.report or entry.ticket.report()
        job._withdraw = None
        if self.closed:
            self._news.notify()
        self._room.notify_all()
        return entry

    def _announce(self, job: Job) -> None:
        if not job._listeners:
            return
        self._settled.append(job)
        self._news.notify()
        if self._herald is None:
            self._herald = threading.Thread(target=self._run_callbacks, name="gpucc-callbacks", daemon=True)
            self._herald.start()

    def _run_callbacks(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._settled or (self.closed and not self._pending))
                if not self._settled:
                    return
            self._settled[0]._call_listeners(BaseException)
            with self._room:
                self._settled.popleft()
                self._room.notify_all()
