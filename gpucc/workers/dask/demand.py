"""Showing Dask's scheduler the work that goes straight to its workers, by ordinary tasks that stand for it.

``idle_timeout`` and ``adapt()`` look only at tasks. A ``gpucc-busy`` task stays on each worker in use, and
keeps it from being retired. ``gpucc-backlog`` tasks ask for a resource that no worker has, so they never
run, but Dask counts them when it works out how many workers it needs. Neither takes a worker's thread.
"""

from __future__ import annotations

import asyncio
import math
import uuid
from collections.abc import Callable, Collection

from dask import config
from dask.utils import parse_timedelta
from distributed import Client, Future

from gpucc.workers.dask.executor import DaskExecutor
from gpucc.workers.dask.internals import may_grow

LINGER_SECONDS = 3.0  # guessed: how long a worker counts as in use after its last task
_BUSY, _BACKLOG = "gpucc-busy", "gpucc-backlog"
# All of these are guessed.
_WORTH_SHOWING = 1.0  # seconds of backlog
_MOST_TASKS, _MOST_PER_THREAD = 1000, 20  # with Dask's defaults: ask for 100 threads, or twice those present
_BATCH = 100
_CLOSE_ENOUGH = 1.25  # each change costs the scheduler some milliseconds


def is_ours(key: object) -> bool:
    return isinstance(key, str) and key.startswith("gpucc-")


class Demand:
    """One engine's tasks. They end with it, and the scheduler forgets them if its process dies."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._markers: dict[DaskExecutor, Future] = {}
        self._waiting: list[Future] = []
        # What Dask assumes of a task whose kind has never run.
        self._task_seconds = parse_timedelta(config.get("distributed.scheduler.unknown-task-duration"))

    async def mark(self, executors: Collection[DaskExecutor]) -> None:
        """Have a task on each of these workers that is in use, and on no other."""
        idle = {executor: executor.idle_seconds() for executor in executors}
        for executor in [e for e in self._markers if idle.get(e, math.inf) > LINGER_SECONDS]:
            self._markers.pop(executor).release()
        for executor, seconds in idle.items():
            marker = self._markers.get(executor)
            if seconds < LINGER_SECONDS / 2 and (marker is None or marker.done()):
                self._markers[executor] = self._client.submit(
                    _marker(),
                    executor.session,
                    LINGER_SECONDS,
                    key=f"{_BUSY}-{uuid.uuid4().hex}",
                    workers=[executor.name],
                )
                await asyncio.sleep(0)

    async def ask(self, seconds: float, threads: Collection[int]) -> None:
        """Show so many seconds of one worker's time, on a cluster whose workers have so many threads."""
        wanted = int(seconds > 0 and not self._markers)  # a job that waits for a worker is work too
        if seconds >= _WORTH_SHOWING and may_grow(self._client):
            thread_seconds = seconds * (sum(threads) / len(threads) if threads else 1)
            most = max(_MOST_TASKS, _MOST_PER_THREAD * sum(threads))
            wanted = min(math.ceil(thread_seconds / self._task_seconds), most)
        # A restart cancels them, and no-workers-timeout fails them.
        self._waiting = waiting = [future for future in self._waiting if not future.done()]
        if wanted / _CLOSE_ENOUGH <= len(waiting) <= wanted * _CLOSE_ENOUGH:
            return
        while len(waiting) > wanted:
            waiting.pop().release()
        while (count := min(wanted - len(waiting), _BATCH)) > 0:
            waiting += self._client.map(int, range(count), key=_BACKLOG, pure=False, resources={_BACKLOG: 1})
            await asyncio.sleep(0)

    def withdraw(self) -> None:
        for future in [*self._markers.values(), *self._waiting]:
            future.release()
        self._markers, self._waiting = {}, []


def _marker() -> Callable[[str, float], None]:
    # A closure is pickled by value, since the scheduler need not have gpucc.
    def gpucc_busy(session: str, linger: float) -> None:
        from importlib import import_module

        import_module("gpucc.workers.dask.service").stay_while_used(session, linger)

    return gpucc_busy
