"""Real faults for the worker processes of a local cluster. Importing this loads Dask."""

from __future__ import annotations

import socket
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from distributed import Client, Worker
from numpy.typing import NDArray
from psutil import Process

from gpucc import Engine, GpuccError
from gpucc.workers.dask.local import processes
from gpucc.workers.dask.service import Stacked

LIES = ("NaN", "wrong shape", "wrong entry")
FAULTS = ("kill", "freeze", "cut", "leave", "join", *LIES)
PATIENCE = 120.0  # seconds
LIE_SIZES = {"f": 1e-2, "d": 1e-9}  # of ‖row‖·‖column‖: 500 and 1,000 times the promised tolerance


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise GpuccError(f"waited {PATIENCE:g} s in vain for {what}")
        time.sleep(0.05)


class Chaos:
    """Harms workers, but always spares one that is sound, so that every job has an answer.

    The ``witness`` is never ended, so that its memory can be compared over the whole run.
    """

    def __init__(self, client: Client, engines: Sequence[Engine], rng: np.random.Generator) -> None:
        self.dealt: Counter[str] = Counter()
        self.liars: set[str] = set()
        self._client, self._engines, self._rng = client, engines, rng
        self._size = len(processes(client))
        self.witness = min(processes(client))
        self._unsound: set[Process] = set()  # not addresses, since a new worker may get an old port
        self._cures: list[Callable[[], None]] = []

    def prepare(self) -> None:
        """End the oldest faults until another can be afforded."""
        while self._cures and len(self._cures) >= len(self._client.cluster.worker_spec) - 1:
            self.cure()
        try:
            wait_until(lambda: len(self._sound()) >= 2, "two sound workers")
        except GpuccError as error:
            running = {a: x not in self._unsound for a, x in processes(self._client).items()}
            states = [
                {w.name: w.state for w in e.stats().workers if w.name in running} for e in self._engines
            ]
            raise GpuccError(f"{error}; unharmed: {running}; in each engine: {states}") from None

    def strike(self, fault: str) -> None:
        self.prepare()
        cluster = self._client.cluster
        size = len(cluster.worker_spec)
        if fault in ("join", "leave"):
            can_shrink = size - 1 > len(self._cures) + 1
            fault = "leave" if can_shrink and size >= self._size + (fault == "join") else "join"
        self.dealt[fault] += 1
        if fault == "join":
            cluster.scale(size + 1)
            return
        mortal = fault not in ("freeze", "cut")
        victim = str(self._rng.choice([a for a in self._sound() if not (mortal and a == self.witness)]))
        if fault == "cut":
            self._client.run(cut_connections, workers=[victim])
            return
        process = processes(self._client)[victim]
        self._unsound.add(process)
        if fault == "kill":
            process.kill()  # its nanny starts another
        elif fault == "leave":
            self._dismiss(victim)
        elif fault == "freeze":
            process.suspend()
            self._cures.append(partial(self._resume, process))
        else:
            self.liars.add(victim)
            self._client.run(start_lying, fault, int(self._rng.integers(2**32)), workers=[victim])
            self._cures.append(process.kill)

    def cure(self) -> None:
        """Resume the oldest frozen worker, or restart the oldest liar."""
        if self._cures:
            self._cures.pop(0)()

    def heal(self) -> None:
        """End every fault, and wait until the cluster has its first size again."""
        while self._cures:
            self.cure()
        cluster = self._client.cluster
        wait_until(lambda: len(self._sound()) == len(cluster.worker_spec), "the workers to return")
        for address in [a for a in self._sound() if a != self.witness][self._size - 1 :]:
            self._unsound.add(processes(self._client)[address])
            self._dismiss(address)
        cluster.scale(self._size)
        wait_until(
            lambda: len(self._sound()) == len(cluster.workers) == self._size, "the cluster's first size"
        )

    def _sound(self) -> list[str]:
        """The unharmed workers that every engine has in use, oldest nanny first."""
        in_use = [
            {w.name for w in e.stats().workers if w.state in ("live", "overdue")} for e in self._engines
        ]
        running = [address for address, x in processes(self._client).items() if x not in self._unsound]
        return [address for address in running if all(address in names for names in in_use)]

    def _resume(self, process: Process) -> None:
        process.resume()
        self._unsound.remove(process)

    def _dismiss(self, address: str) -> None:
        cluster = self._client.cluster
        (name,) = [name for name, nanny in list(cluster.workers.items()) if nanny.worker_address == address]
        del cluster.worker_spec[name]
        cluster.scale(len(cluster.worker_spec))


# The rest runs on a worker.


def cut_connections(dask_worker: Worker) -> None:
    for session in dask_worker.extensions["gpucc"].sessions.values():
        with suppress(AttributeError, OSError):  # it has closed already
            session.comm.stream.socket.shutdown(socket.SHUT_RDWR)


def start_lying(lie: str, seed: int, dask_worker: Worker) -> None:
    service, rng = dask_worker.extensions["gpucc"], np.random.default_rng(seed)
    honest = service.multiply

    def multiply(lane: Any, a: Any, b: Any) -> tuple[NDArray[Any], float]:
        product, seconds = honest(lane, a, b)
        if lie == "wrong shape":
            return np.concatenate([product, product[:, :1]], axis=1), seconds
        item, row, column = (rng.integers(size) for size in product.shape)
        right, stacked = lane.device.download(b.buffer)[item], isinstance(a, Stacked)
        left = np.concatenate([lane.device.download(x.buffer)[item] for x in (a.shards if stacked else [a])])
        left = left.T if stacked and a.transposed else left
        error = LIE_SIZES[product.dtype.char.lower()] * np.linalg.norm(left[row])
        product[item, row, column] += np.nan if lie == "NaN" else error * np.linalg.norm(right[:, column])
        return product, seconds

    service.multiply = multiply


def holdings(dask_worker: Worker) -> tuple[int, int, int]:
    """The worker's sessions, and their shards and tasks."""
    service = dask_worker.extensions.get("gpucc")
    sessions = list(service.sessions.values()) if service else []
    return len(sessions), sum(len(s.shards) for s in sessions), sum(len(s.tasks) for s in sessions)
