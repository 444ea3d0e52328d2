"""The future that ``Engine.submit`` returns."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from gpucc.engine import Report
from gpucc.frontend.interrupts import SafeCondition

_log = logging.getLogger("gpucc")


class Job(Future[Any]):
    """A product on its way: a ``concurrent.futures.Future``, made by ``Engine.submit``.

    Results arrive in the order of submission; errors and cancellations arrive at once. Callbacks run in that
    same order on a thread of their own, so they may call the engine and wait for other jobs.

    Attributes:
        report: How the product was taken. None until the job is done.
    """

    # To its base class a job stays "pending" until it is done, which is what lets a running one be cancelled.
    # The base's list of callbacks stays empty, so that a job can be settled under the dispatcher's lock.

    def __init__(self) -> None:
        super().__init__()
        self._condition = SafeCondition()
        self.report: Report | None = None
        self._started = False
        self._withdraw: Callable[[Job], bool] | None = None
        self._listeners: list[Callable[[Job], object]] = []

    def cancel(self) -> bool:
        """Stop the job, running or not. False if it is done, or has begun to write its ``out``."""
        withdraw = self._withdraw
        if withdraw is not None and withdraw(self):
            self._call_listeners()
        return self.cancelled()

    def running(self) -> bool:
        return self._started and not self.done()

    def add_done_callback(self, fn: Callable[[Any], object]) -> None:
        with self._condition:
            if not self.done():
                self._listeners.append(fn)
                return
        self._call(fn, Exception)

    def _set_cancelled(self) -> None:
        if not self.done():
            super().cancel()
            self.set_running_or_notify_cancel()  # wakes wait() and as_completed()

    def _call_listeners(self, contain: type[BaseException] = Exception) -> None:
        listeners, self._listeners = self._listeners, []
        for fn in listeners:
            self._call(fn, contain)

    def _call(self, fn: Callable[[Job], object], contain: type[BaseException]) -> None:
        try:
            fn(self)
        except contain:
            _log.exception("a callback of %r raised", self)
