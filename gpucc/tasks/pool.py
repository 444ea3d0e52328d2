"""An engine's workers as a whole: where they are, and the lifetime of their threads."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from gpucc import blas, threads
from gpucc.core.context import Context
from gpucc.core.reports import Stats, WorkerStats
from gpucc.core.request import Hardware
from gpucc.devices import CPU, Device, Lane
from gpucc.devices.cpu_memory import Scratch
from gpucc.devices.host import core_count
from gpucc.errors import DeviceError, GpuccError
from gpucc.scheduling import Scheduler
from gpucc.tasks.control import Control
from gpucc.workers.base import Executor, WorkerPool, WorkerSpec, follow, open_worker
from gpucc.workers.local import SpareGpu

_NOTHING = nullcontext()


class Lanes(NamedTuple):
    """The master's lanes on a device. They go ahead of the workers', which would otherwise wait for them.

    Intake waits for uploads and for the caller's stream, so it has a lane to itself; the others share one.
    """

    intake: Lane
    encode: Lane
    decode: Lane


class Pool:
    """No thread starts until a product needs one."""

    def __init__(self, workers: WorkerPool | list[WorkerSpec], scheduler: Scheduler) -> None:
        self._cluster = workers if isinstance(workers, WorkerPool) else None
        self._executors = executors = [] if self._cluster is not None else _opened(workers)
        self._scheduler = scheduler
        self.devices = list(dict.fromkeys(e.device for e in executors if e.device is not None))
        local = bool(executors) and all(executor.device is not None for executor in executors)
        self.hardware = Hardware(
            tuple(device.name for device in self.devices),
            local,
            plain=local and all(executor.plain for executor in executors),
            cpu_workers=sum(executor.device is CPU for executor in executors),
            cores=core_count(),
            elastic=self._cluster is not None,
            spare=self._cluster is None and all(isinstance(worker, SpareGpu) for worker in workers),
        )
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._control = Control(scheduler, self.hardware.cpu_workers, executors)
        self._started = False
        self._lanes: dict[Device, Lanes] = {}
        self._unfollow: Callable[[], None] = lambda: None
        self._closed = False
        if self._cluster is not None:
            self.control()

    @property
    def size(self) -> int:
        """How many workers are present."""
        return len(self._control.coordinator.present if self._started else self._executors)

    @property
    def numbers(self) -> int:
        """How many workers the statistics list, those that have left included."""
        return len(self._control.coordinator.members if self._started else self._executors)

    @property
    def lacks_threads(self) -> bool:
        """Whether a worker was lost because the system would give it no thread."""
        return self._control.lacks_threads

    def failed_devices(self) -> set[str]:
        return {device.name for device in self.devices if device.failed}

    def control(self) -> Control:
        self._check_process()
        if self._closed:
            raise GpuccError("the engine is closed; make a new one")
        with self._lock:
            if not self._started:  # Ctrl-C may come anywhere here, so each step is safe to repeat
                threads.at_exit(self, self._close_at_exit)
                self._control.start()
                try:
                    if self._cluster is not None:
                        self._unfollow = follow(self._cluster, self._control)
                except BaseException:
                    self.close(wait=0)
                    raise
                self._control.ask(lambda: None)  # now the first workers have joined
                self._started, self._executors = True, []
            return self._control

    def stats(self) -> Stats:
        self._check_process()
        with self._lock:
            started, executors = self._started, self._executors
        if started:
            return self._control.ask(self._control.coordinator.stats)
        return Stats(
            tuple(WorkerStats(e.name, "live", None, None, 0, 0, 0) for e in executors), 0, 0, 0, 0, 0
        )

    def working(
        self, context: Context, pieces: int, dtype: np.dtype[Any], encoder: Device | None, *, fixed_bits: bool
    ) -> AbstractContextManager[None]:
        """Load the kernels of the GPUs and of the ``encoder``, and share out BLAS's threads, for a product.

        Otherwise the first parity would compile just when a job is late, or a task would look overdue.
        """
        for device in self.devices:
            if device is not CPU and dtype not in device.prepared and not device.failed:
                # Its workers will meet an error too, and be retired for it.
                with context.off_the_clock(), suppress(DeviceError):
                    device.prepare(dtype)
        if encoder is not None and dtype not in encoder.prepared:
            with context.off_the_clock():
                encoder.prepare(dtype)
        workers = self.hardware.cpu_workers
        shared = blas.share_threads(self, workers) if workers > 1 else _NOTHING
        held = blas.use_threads(1) if fixed_bits else shared
        return held if self._cluster is None else _both(self.expect(context.order, pieces), held)

    def lanes(self, device: Device) -> Lanes:
        with self._lock:
            if device not in self._lanes:
                intake, coding = device.urgent_lane(), device.urgent_lane()
                self._lanes[device] = Lanes(intake, coding, coding)
            return self._lanes[device]

    def expect(self, order: int, pieces: int) -> AbstractContextManager[None]:
        """While a call takes its pieces, a cluster that can grow counts those still to come."""
        if self._cluster is None or pieces == 1:
            return nullcontext()
        return self.control().coordinator.backlog.expect(order, pieces)

    def count_queue(self, queue: Sized) -> None:
        """It also counts the jobs that wait in ``queue`` for a thread."""
        if self._cluster is not None:
            self.control().coordinator.backlog.queue = queue

    def set_patience(self, seconds: float) -> None:
        """Give up on jobs once every worker has been overdue for so long, if not before."""
        if os.getpid() == self._pid and seconds < self._scheduler.patience:
            self._control.post(self._control.coordinator.set_patience, seconds)

    def close(self, wait: float = 0.5) -> None:
        if self._closed or os.getpid() != self._pid:
            return
        self._closed = True
        threads.not_at_exit(self)
        self._control.stop()  # first, or the workers that are let go next would count as lost
        self._unfollow()
        for executor in self._executors:
            executor.close()
        if wait:
            self._control.wait_for_threads(wait)
        for lanes in list(self._lanes.values()):
            for lane in dict.fromkeys(lanes):
                lane.close()
        Scratch.forget()

    def _close_at_exit(self) -> list[threading.Thread]:
        self.close(wait=0.1)
        return []

    def _check_process(self) -> None:
        if os.getpid() != self._pid:
            raise GpuccError("this engine's threads stayed in the parent process; make a new one after fork")


@contextmanager
def _both(first: AbstractContextManager[None], second: AbstractContextManager[None]) -> Iterator[None]:
    with first, second:
        yield


def _opened(workers: Iterable[WorkerSpec]) -> list[Executor]:
    """All of them or none, so that an engine which is refused holds no share of a GPU."""
    executors = []
    with ExitStack() as undo:
        for worker in workers:
            executors.append(executor := open_worker(worker))
            undo.callback(executor.close)
        undo.pop_all()
    return executors
