"""Errands on one Dask worker. They are ordinary Dask tasks, tied to that worker."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np
from distributed import Client, Future

from gpucc.devices.blas import use_threads
from gpucc.devices.host import core_count
from gpucc.errors import GpuccError, WorkersLostError
from gpucc.workers.base import Errand, Errands, Outcome

_POLL_SECONDS = 1.0  # how soon a wait ends once the worker has left

_turn = threading.Lock()  # on a worker. An errand takes all of its threads, and a whole plan's memory


class DaskErrands(Errands):
    """``ended`` says why the engine has let go of the worker, once it has."""

    def __init__(self, client: Client, address: str, ended: Callable[[], str | None]) -> None:
        self._client, self._address, self._ended = client, address, ended
        self._threads = 0

    def send(self, function: Callable[[], Any]) -> Callable[[], Any]:
        future = self._submit(partial(_answer, function))

        def poll() -> Any:
            try:
                return self._gather(future, _POLL_SECONDS) if future.done() else None
            except TimeoutError:
                return None

        return poll

    def start(self, errand: Errand) -> Callable[[], Outcome]:
        self._threads = self._threads or self._client.nthreads([self._address]).get(self._address, 1)
        return partial(self._wait, self._submit(partial(_timed, errand.function, self._threads)))

    def memory_limit(self) -> int | None:
        workers = self._client.scheduler_info().get("workers", {}).values()
        return min(filter(None, (worker.get("memory_limit") for worker in workers)), default=None)

    def _submit(self, function: Callable[[], Any]) -> Future:
        if self._client.status != "running":
            raise WorkersLostError("the Dask client has closed, or its scheduler is gone")
        key = f"gpucc-stored-{uuid.uuid4().hex}"
        return self._client.submit(function, key=key, workers=[self._address], fifo_timeout="0 ms")

    def _wait(self, future: Future) -> Outcome:
        began, seconds = time.perf_counter(), _POLL_SECONDS
        while (why := self._ended()) is None:
            try:
                answer = self._gather(future, seconds)
            except TimeoutError:
                seconds *= 1 + future.done()  # a large block may take long to arrive
            else:
                failed = isinstance(answer, Exception)
                return Outcome(answer, time.perf_counter() - began) if failed else Outcome(*answer)
        raise WorkersLostError(why)

    def _gather(self, future: Future, seconds: float) -> Any:
        """Straight from the worker. If Dask has cancelled the task or given it up, that is its answer."""
        client = self._client
        try:
            return client.sync(client.gather, future, direct=True, asynchronous=True, callback_timeout=seconds)
        except TimeoutError:
            raise
        except (Exception, CancelledError) as error:
            return GpuccError(f"{type(error).__name__}: {error}")


# The rest runs on a worker.


def _answer(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except Exception as error:
        return GpuccError(f"{type(error).__name__}: {error}")


def _timed(function: Callable[[], Any], threads: int) -> tuple[Any, float]:
    with _turn, use_threads(min(threads, core_count())), np.errstate(all="ignore"):
        began = time.perf_counter()
        return _answer(function), time.perf_counter() - began
