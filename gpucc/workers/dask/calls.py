"""Remote calls on one Dask worker. They are ordinary Dask tasks, tied to that worker."""

from __future__ import annotations

import asyncio
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from distributed import Client

from gpucc import threads
from gpucc.blas import use_threads
from gpucc.devices.host import core_count
from gpucc.errors import GpuccError, WorkersLostError
from gpucc.workers.base import Outcome, RemoteCall, RemoteCalls

_KEY = "gpucc-stored"

_turn = threading.Lock()  # on a worker. A remote call takes all of its threads, and a whole plan's memory


def is_remote_call(key: object) -> bool:
    return isinstance(key, str) and key.startswith(_KEY)


class DaskCalls(RemoteCalls):
    def __init__(self, client: Client, address: str) -> None:
        self._client, self._address = client, address
        self._threads = 0
        self._tasks: dict[Future[Any], Any] = {}  # Dask's future for each answer that is awaited
        self._heard = 0.0  # when it last answered, or was given a remote call while it had none
        self._end: str | None = None

    def send(self, function: Callable[[], Any]) -> Future[Any]:
        """It is no task, so a worker answers even while all its threads are taken."""
        address = self._address
        return _in_thread(lambda: self._client.run(_in_own_thread, function, workers=[address])[address])

    def start(self, call: RemoteCall) -> Callable[[], Outcome]:
        client, address = self._client, self._address
        self._threads = self._threads or client.nthreads([address]).get(address, 1)
        task = client.submit(
            _task(),
            cloudpickle.dumps(call.function),
            self._threads,
            key=f"{_KEY}-{uuid.uuid4().hex}",
            workers=[address],
            fifo_timeout="0 ms",
        )
        answer = _in_thread(partial(client.gather, task, direct=True))
        if not self._tasks:
            self._heard = time.monotonic()
        self._tasks[answer] = task
        if self._end is not None:
            self.close(self._end)
        return partial(self._wait, answer)

    def silent_seconds(self) -> float:
        """For how long it has owed an answer."""
        return time.monotonic() - self._heard if self._tasks else 0.0

    def memory_limit(self) -> int | None:
        try:
            info = self._client.scheduler_info(n_workers=-1)
        except TypeError:  # an older Dask, which always lists them all
            info = self._client.scheduler_info()
        limits = (worker.get("memory_limit") for worker in info.get("workers", {}).values())
        return min(filter(None, limits), default=None)

    def close(self, reason: str) -> None:
        """A task that is tied to a worker which has left would otherwise wait for it for good."""
        self._end = reason
        for answer, task in self._tasks.copy().items():
            with suppress(InvalidStateError):
                answer.set_exception(WorkersLostError(reason))
            task.release()

    def _wait(self, answer: Future[Any]) -> Outcome:
        began = time.perf_counter()
        try:
            found = answer.result()
        finally:
            self._heard = time.monotonic()
            self._tasks.pop(answer).release()
        timed: tuple[Any, float] = found if isinstance(found, tuple) else (found, time.perf_counter() - began)
        return Outcome(*timed)


def _in_thread(call: Callable[[], Any]) -> Future[Any]:
    """A client's calls cannot be woken, and last for as long as a worker is frozen."""
    answer: Future[Any] = Future()

    def run() -> None:
        with suppress(InvalidStateError):
            answer.set_result(_answer(call))

    threads.start(run, "gpucc-call")
    return answer


def _answer(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except (Exception, CancelledError) as error:
        return GpuccError(f"{type(error).__name__}: {error}")


def _task() -> Callable[[bytes, int], Any]:
    # A closure is pickled by value, and the remote call is bytes, since the scheduler need not have gpucc.
    def gpucc_stored(call: bytes, threads: int) -> Any:
        from importlib import import_module

        return import_module("gpucc.workers.dask.calls").run_call(call, threads)

    return gpucc_stored


# The rest runs on a worker.


async def _in_own_thread(function: Callable[[], Any]) -> Any:
    return await asyncio.to_thread(_answer, function)


def run_call(call: bytes, threads: int) -> tuple[Any, float]:
    with _turn, use_threads(min(threads, core_count())), np.errstate(all="ignore"):
        began = time.perf_counter()
        return _answer(lambda: pickle.loads(call)()), time.perf_counter() - began
