"""An engine's exchange with Dask's scheduler: it learns about the workers, and shows its own work."""

from __future__ import annotations

import asyncio
import logging
import math
import time
from collections.abc import Callable, Collection, Mapping

from distributed import Client

from gpucc.workers.base import Status
from gpucc.workers.dask import internals
from gpucc.workers.dask.calls import is_remote_call
from gpucc.workers.dask.demand import Demand, is_ours
from gpucc.workers.dask.executor import PAUSED, DaskExecutor
from gpucc.workers.dask.link import Link

logger = logging.getLogger("gpucc")

# All of these are guessed.
POLL_SECONDS = 0.25
_TRUSTED_SECONDS = 10.0  # how long a worker stays busy on the word of a scheduler that has fallen silent
_POLLING_SHARE = 0.1  # of the scheduler's time, on a cluster so large that a poll is slow


class BusyWorkers:
    """Tells the workers that other people's tasks keep from answering, as one that holds the GIL does.

    Such a worker sends the scheduler no heartbeats either, and Dask removes it after its ``worker-ttl``. One
    that does send them has no such excuse: it may be out of our reach.
    """

    def __init__(self) -> None:
        self._beats: dict[str, tuple[float, float]] = {}  # the latest, and when we saw it come

    async def find(self, scheduler: Link) -> set[str]:
        keys = await internals.task_keys(scheduler.wire, scheduler.comm)
        occupied = {address for address, tasks in keys.items() if not all(map(is_ours, tasks))}
        beats = await internals.last_heartbeats(scheduler.wire, scheduler.comm) if occupied else {}
        now, before, self._beats = time.monotonic(), self._beats, {}
        for address in occupied & beats.keys():
            beat, seen = before.get(address, (beats[address], -math.inf))
            self._beats[address] = beats[address], seen if beat == beats[address] else now
        missed = now - 2 * internals.heartbeat_interval(len(keys))
        queued = {address for address in occupied if any(map(is_remote_call, keys[address]))}  # for a thread
        return queued | {address for address, (_, seen) in self._beats.items() if seen < missed}


class Monitor:
    """Keeps up the status of some executors, and the tasks that stand for their work."""

    def __init__(
        self,
        client: Client,
        executors: Callable[[], Collection[DaskExecutor]],
        listed: Callable[[Mapping[str, int], Collection[str]], None] = lambda threads, running: None,
    ) -> None:
        """After each poll, ``listed`` is given every worker's threads, and the addresses of those running."""
        self.backlog = 0.0  # see ``Membership.ask_backlog``; any thread may set it
        self._client, self._executors, self._listed = client, executors, listed
        self._demand, self._finder = Demand(client), BusyWorkers()
        self._threads: Mapping[str, int] = {}
        self._paused: Collection[str] = ()
        self._busy: Collection[str] = ()
        self._polled = -math.inf

    async def run(self) -> None:
        """Until cancelled. A scheduler that is frozen stops only the polling."""
        polling = asyncio.create_task(self._poll())
        try:
            while True:
                await asyncio.sleep(POLL_SECONDS)
                if time.monotonic() - self._polled > _TRUSTED_SECONDS:
                    self._busy = ()
                    self._update()
                await self._show()
        finally:
            polling.cancel()
            self._demand.withdraw()

    def _connected(self) -> bool:
        return internals.client_status(self._client) == "running"

    async def _show(self) -> None:
        try:
            await self._demand.mark([e for e in self._executors() if e.status.state != "lost"])
            await self._demand.ask(self.backlog, list(self._threads.values()))
        except Exception:
            if self._connected():
                logger.debug("Dask's scheduler could not be shown the engine's work", exc_info=True)

    async def _poll(self) -> None:
        level = logging.WARNING
        while True:
            try:
                if self._connected():
                    await self._keep_looking()
            except OSError:
                pass  # the client's status tells whether the scheduler is really gone
            except Exception as error:
                logger.log(level, "Dask's scheduler does not tell how its workers are: %s", error)
                level = logging.DEBUG
            await asyncio.sleep(POLL_SECONDS)

    async def _keep_looking(self) -> None:
        async with Link(self._client, internals.scheduler_address(self._client)) as scheduler:
            while self._connected():
                began = time.monotonic()
                await self._look(scheduler)
                rest = min((self._polled - began) / _POLLING_SHARE, _TRUSTED_SECONDS / 4)
                await asyncio.sleep(max(POLL_SECONDS, rest))

    async def _look(self, scheduler: Link) -> None:
        threads = await internals.worker_threads(scheduler.wire, scheduler.comm)
        running = await internals.running_workers(scheduler.wire, scheduler.comm)
        self._threads, self._paused = threads, threads.keys() - running
        self._listed(threads, running)
        if self._all_silent():  # only then does it matter why, and these answers are long
            self._busy = await self._finder.find(scheduler) & running
        else:
            self._busy, self._finder = (), BusyWorkers()
        self._polled = time.monotonic()
        self._update()

    def _all_silent(self) -> bool:
        usable = [e for e in self._executors() if e.status.state == "live"]
        if self.backlog:  # some of it may not go through the executors
            return all(max(e.silent_seconds(), e.idle_seconds()) > POLL_SECONDS for e in usable)
        return bool(usable) and all(e.silent_seconds() > POLL_SECONDS for e in usable)

    def _update(self) -> None:
        silent = self._all_silent()
        for executor in self._executors():
            if executor.status.state == "lost":  # the next to join may be one whose connection timed out
                executor.set_status(executor.status._replace(busy=bool(self._busy)))
            elif executor.name in self._paused:
                executor.set_status(PAUSED)
            elif executor.name in self._threads:
                busy = executor.name in self._busy or (silent and executor.says_busy())
                executor.set_status(Status(busy=busy))
