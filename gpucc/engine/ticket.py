"""One call's place in line, deadline and report."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

from gpucc.engine.reports import Report, merged

_numbers = itertools.count()


class Ticket:
    """Follows a call through all the coded products that it takes, one after another."""

    def __init__(self, timeout: float | None, workers: int, *, streamed: bool, open_loop: bool) -> None:
        self.order = next(_numbers)
        self.streamed = streamed  # other jobs may overlap it, so throughput matters more than delay
        self.open_loop = open_loop  # its arrival did not wait on earlier jobs
        self.timeout = timeout
        self._began = time.perf_counter()
        self._deadline = math.inf if timeout is None else self._began + timeout
        self._cancelled = False
        self._mailbox: SimpleQueue[Any] | None = None
        self._workers = workers
        self._parts: list[Report] = []

    def cancel(self) -> None:
        self._cancelled = True
        if (mailbox := self._mailbox) is not None:
            mailbox.put(None)

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """For compiling kernels, which happens once and says nothing of the workers."""
        began = time.perf_counter()
        yield
        self._deadline += time.perf_counter() - began

    def expired(self) -> bool:
        """Whether the deadline has passed. Raises ``CancelledError`` if the call was cancelled."""
        if self._cancelled:
            raise CancelledError
        return time.perf_counter() >= self._deadline

    def receive(self, mailbox: SimpleQueue[Any]) -> Any:
        """The next message, or None at the deadline."""
        self._mailbox = mailbox
        try:
            while not self.expired():
                try:
                    message = mailbox.get(timeout=max(0.0, min(1.0, self._deadline - time.perf_counter())))
                except Empty:
                    continue
                if message is not None:
                    return message
            return None
        finally:
            self._mailbox = None

    def record(self, report: Report) -> None:
        self._parts = [merged(self._parts[0], report) if self._parts else report]

    def report(self) -> Report:
        report = self._parts[0] if self._parts else Report()
        counts = report.tasks_per_worker or (0,) * self._workers
        return replace(report, tasks_per_worker=counts, seconds=time.perf_counter() - self._began)
