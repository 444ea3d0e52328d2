"""A cluster's workers as they come and go."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distributed import Client

from gpucc.errors import SettingError, WorkersLostError
from gpucc.workers.base import Executor, Membership, Status, WorkerPool, WorkerSpec
from gpucc.workers.dask import internals
from gpucc.workers.dask.arrays import Message
from gpucc.workers.dask.executor import DaskExecutor
from gpucc.workers.dask.link import Link, call_soon, result_of, run_in_thread
from gpucc.workers.dask.monitor import POLL_SECONDS, BusyWorkers, Monitor

logger = logging.getLogger("gpucc")

ANSWER_SECONDS = 10.0  # guessed: how long dask_workers waits for the scheduler, and then for the first worker
STRAGGLER_SECONDS = 0.5  # guessed: and how much longer for the other workers
BUSY_SECONDS = 2.0  # guessed: how long it waits for the first worker, if Dask shows that some are busy


@dataclass(frozen=True)
class DaskWorker(WorkerSpec):
    """One worker of a cluster. Given to an engine on its own, it is not replaced when it goes."""

    client: Client = field(repr=False)
    address: str
    host_threads: int = field(repr=False)  # of all the workers on its host
    said: Message | None = field(default=None, repr=False, compare=False)  # of its status, when it was found

    def executor(self, loop: asyncio.AbstractEventLoop) -> DaskExecutor:
        executor = DaskExecutor(self.client, self.address, loop)
        if self.said:
            executor.learn(self.said)
        return executor

    def _open(self) -> Executor:
        loop = asyncio.new_event_loop()
        executor = self.executor(loop)

        async def serve() -> None:
            monitoring = asyncio.create_task(Monitor(self.client, lambda: [executor]).run())
            try:
                await executor.serve(self.host_threads, lambda: None)
            except Exception as error:
                executor.close(_reason(error))
                executor.set_status(Status())  # so that its next task finds it lost
            monitoring.cancel()

        run_in_thread(loop, serve())
        return executor


class DaskPool(WorkerPool):
    def __init__(self, client: Client) -> None:
        self._client = client
        self._workers = result_of(_list_workers(client))

    def __len__(self) -> int:
        return len(self._workers)

    def __getitem__(self, index: Any) -> Any:
        return self._workers[index]

    def __repr__(self) -> str:
        return f"dask_workers({[worker.address for worker in self._workers]})"

    def _follow(self, members: Membership) -> Callable[[], None]:
        loop = asyncio.new_event_loop()
        follower = Follower(self._client, members, loop)
        # These join before they have answered, so that a frozen one delays nothing.
        first = {worker: worker.executor(loop) for worker in self._workers}
        for executor in first.values():
            follower.join(executor)
        if not first:
            follower.await_first()
        run_in_thread(loop, follower.run(first))
        return partial(call_soon, loop, follower.stopped.set)


class Follower:
    """Keeps one engine's executors in step with the scheduler's list of workers."""

    def __init__(self, client: Client, members: Membership, loop: asyncio.AbstractEventLoop) -> None:
        self.stopped = asyncio.Event()
        self._client = client
        self._members = members
        self._loop = loop
        self._keepers: dict[str, asyncio.Task[None]] = {}  # one for each listed worker, even if not in use
        self._live: set[DaskExecutor] = set()
        # An engine without workers fails its jobs at once. So the last to go stays until another has come.
        self._last: DaskExecutor | None = None
        self._monitor = Monitor(
            client, lambda: [self._last] if self._last else list(self._live), self._update
        )

    async def run(self, first: Mapping[DaskWorker, DaskExecutor]) -> None:
        for worker, executor in first.items():
            self._keepers[worker.address] = asyncio.create_task(self._keep(worker, executor))
        del first
        monitoring = asyncio.create_task(self._monitor.run())
        while not self.stopped.is_set():
            self._members.ask_backlog(partial(setattr, self._monitor, "backlog"))
            with suppress(TimeoutError):
                await asyncio.wait_for(self.stopped.wait(), POLL_SECONDS)
            if (status := internals.client_status(self._client)) != "running":
                closed = status != "connecting"
                self._drop_all("the Dask client has closed" if closed else "the Dask scheduler is gone")
                if closed:
                    break
        monitoring.cancel()
        self._drop_all("the engine has closed")

    def await_first(self) -> None:
        self._last = DaskExecutor(self._client, "none yet", self._loop)
        self._last.set_status(Status("lost", "the adaptive cluster has no workers"))
        self._members.join(self._last)

    def join(self, executor: DaskExecutor) -> None:
        self._live.add(executor)
        self._members.join(executor)
        self._release_last()

    def _leave(self, executor: DaskExecutor, reason: str, *, replaceable: bool = False) -> None:
        if executor not in self._live:
            return
        self._live.remove(executor)
        if replaceable and not self._live:
            self._last = executor
            if not self.stopped.is_set():
                executor.set_status(Status("lost", reason))
        else:
            self._dismiss(executor, reason)

    def _release_last(self, reason: str | None = None) -> None:
        if self._last is not None:
            last, self._last = self._last, None
            self._dismiss(last, reason or last.status.reason)

    def _dismiss(self, executor: DaskExecutor, reason: str) -> None:
        if not self.stopped.is_set() and not executor.closed.is_set():
            self._members.leave(executor, reason)
        executor.close(reason)

    def _drop_all(self, reason: str) -> None:
        self._release_last(reason)
        for executor in list(self._live):
            self._leave(executor, reason)
        while self._keepers:
            self._keepers.popitem()[1].cancel()

    def _update(self, threads: Mapping[str, int], running: Collection[str]) -> None:
        if internals.client_status(self._client) != "running":
            return
        for address in self._keepers.keys() - threads.keys():
            self._keepers.pop(address).cancel()
        for worker in _listed(self._client, threads) if threads.keys() - self._keepers.keys() else ():
            if worker.address in running and worker.address not in self._keepers:
                self._keepers[worker.address] = asyncio.create_task(self._keep(worker))

    async def _keep(self, worker: DaskWorker, executor: DaskExecutor | None = None) -> None:
        """Serve ``worker`` until cancelled. One that the engine has retired stays out until it restarts."""
        while True:
            executor = executor or DaskExecutor(self._client, worker.address, self._loop)
            connected = partial(self.join, executor) if executor not in self._live else lambda: None
            try:
                await executor.serve(worker.host_threads, connected)
            except asyncio.CancelledError:
                self._leave(executor, "it left the Dask cluster", replaceable=True)
                raise
            except OSError as error:
                # Dask also breaks the connection to a worker that stays frozen, and that one may yet resume.
                self._leave(executor, _reason(error), replaceable=True)
            except Exception as error:
                if executor not in self._live:
                    logger.error("%s", _reason(error))
                self._leave(executor, _reason(error))
                return
            else:
                self._live.discard(executor)
                return
            executor = None
            await asyncio.sleep(POLL_SECONDS)


def _reason(error: Exception) -> str:
    if isinstance(error, OSError):
        return "its connection broke"
    return str(error) if isinstance(error, SettingError) else f"{type(error).__name__}: {error}"


def _listed(client: Client, threads: Mapping[str, int]) -> list[DaskWorker]:
    hosts = {address: internals.get_address_host(address) for address in threads}
    totals: Counter[str] = Counter()
    for address, count in threads.items():
        totals[hosts[address]] += count
    return [DaskWorker(client, address, totals[hosts[address]]) for address in sorted(threads)]


async def _list_workers(client: Client) -> list[DaskWorker]:
    """The workers present. Raises if one that answers in good time cannot run gpucc."""
    address = internals.scheduler_address(client)
    try:
        async with asyncio.timeout(ANSWER_SECONDS), Link(client, address) as scheduler:
            workers = _listed(client, await internals.worker_threads(scheduler.wire, scheduler.comm))
    except OSError as error:
        raise WorkersLostError(f"the Dask scheduler at {address} does not answer") from error
    if not workers:
        if internals.is_adaptive(client):
            return []
        raise SettingError(
            f"the Dask cluster at {address} has no workers; call client.wait_for_workers(1) first, or "
            "client.submit(int).result() if it starts them on demand"
        )

    reached = asyncio.Event()

    async def vet(worker: DaskWorker) -> DaskWorker | SettingError:
        try:
            async with Link(client, worker.address) as link:
                reached.set()
                await link.install()
                return replace(worker, said=await link.call("gpucc_status"))
        except SettingError as error:
            return error
        except OSError:
            return worker  # it is leaving, which is for the engine to cope with

    checks = [asyncio.create_task(vet(worker)) for worker in workers]
    signs = [asyncio.create_task(reached.wait()), asyncio.create_task(_until_some_are_busy(client, address))]
    if not (await asyncio.wait(signs, timeout=ANSWER_SECONDS, return_when=asyncio.FIRST_COMPLETED))[0]:
        raise WorkersLostError(
            f"no Dask worker answered within {ANSWER_SECONDS:g} s; tasks go straight to the workers, "
            f"so run the engine on a host that can reach {workers[0].address}"
        )
    if reached.is_set():
        await asyncio.wait(checks, timeout=ANSWER_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait(checks, timeout=STRAGGLER_SECONDS)
    vetted = []
    for worker, check in zip(workers, checks, strict=True):
        if isinstance(found := check.result() if check.done() else worker, SettingError):
            raise found
        vetted.append(found)
    return vetted


async def _until_some_are_busy(client: Client, address: str) -> None:
    finder, began = BusyWorkers(), time.monotonic()
    while True:
        await asyncio.sleep(2 * POLL_SECONDS)
        with suppress(OSError):
            async with Link(client, address) as scheduler:
                if await finder.find(scheduler) and time.monotonic() - began > BUSY_SECONDS:
                    return
