"""An engine's workers as a whole: where they are, when they are worth using, and their threads' lifetime."""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Code, accuracy
from gpucc.devices import CPU, Device, Lane
from gpucc.devices.blas import share_threads
from gpucc.engine.control import Control
from gpucc.engine.reports import TaskRecord
from gpucc.errors import AccuracyError, DeviceError, GpuccError
from gpucc.scheduling import Scheduler
from gpucc.workers.base import WorkerPool, WorkerSpec

_running: set[Crew] = set()  # open, or closed with a worker still inside a product


class Lanes(NamedTuple):
    """The master's lanes on a device, so that one job's stages overlap another's."""

    intake: Lane
    encode: Lane
    decode: Lane


class Crew:
    """No thread starts until a product needs one."""

    def __init__(self, workers: WorkerPool | list[WorkerSpec], scheduler: Scheduler) -> None:
        self._pool = workers if isinstance(workers, WorkerPool) else None
        self._executors = [] if self._pool is not None else [spec._open() for spec in workers]
        self._scheduler = scheduler
        self._first_size = len(workers)
        self.devices = list(dict.fromkeys(e.device for e in self._executors if e.device is not None))
        self.local = bool(self._executors) and all(e.device is not None for e in self._executors)
        self.plain = self.local and all(executor.plain for executor in self._executors)
        self.cpu_workers = sum(executor.device is CPU for executor in self._executors)
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._control: Control | None = None
        self._lanes: dict[Device, Lanes] = {}
        self._unwatch: Callable[[], None] = lambda: None
        self._closed = False
        if self._pool is not None:
            self.control()

    @property
    def size(self) -> int:
        """How many workers there have been."""
        return max(self._first_size, len(self._control.members) if self._control else 0)

    @property
    def trace(self) -> list[TaskRecord] | None:
        return self._control.trace if self._control else None

    def control(self, *, even_if_closed: bool = False) -> Control:
        if os.getpid() != self._pid:
            raise GpuccError("this engine's threads stayed in the parent process; make a new one after fork")
        if self._closed and not (even_if_closed and self._control):
            raise GpuccError("the engine is closed; make a new one")
        with self._lock:
            if self._control is None:
                self._control = Control(self._scheduler, self.cpu_workers)
                _running.add(self)
                for executor in self._executors:
                    self._control.join(executor)
                try:
                    if self._pool is not None:
                        self._unwatch = self._pool._watch(self._control)
                except BaseException:
                    self.close(wait=0)
                    raise
            return self._control

    def present(self) -> list[int]:
        """The workers that are neither lost nor set aside."""
        control = self.control()
        return control.ask(lambda: [member.number for member in control.members if not member.gone])

    def home(self, source: Device) -> Device:
        """Where to encode and decode: beside the operands, unless they are on the host and no worker is."""
        if source is CPU and self.local and CPU not in self.devices:
            return next((device for device in self.devices if not device.failed), source)
        return source

    def prepare(self, dtype: np.dtype[Any]) -> None:
        """Compile and check the GPUs' kernels now, or their first tasks would look overdue."""
        for device in self.devices:
            if device is not CPU and not device.failed:
                with suppress(DeviceError):  # its workers will meet the error, and be retired for it
                    device.prepare(dtype)

    def lanes(self, device: Device) -> Lanes:
        with self._lock:
            if device not in self._lanes:
                self._lanes[device] = Lanes(device.lane(), device.lane(), device.lane())
            return self._lanes[device]

    def roundoff(self, dtype: np.dtype[Any]) -> float:
        return max(device.unit_roundoff(dtype) for device in [CPU, *self.devices])

    def working_type(self, code: Code, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """``dtype``, or its double if the code amplifies too much for single precision."""
        ideal = 1.0 if code._scheme.systematic else accuracy.ideal_amplification(code._scheme)
        for work in dtype, np.promote_types(dtype, np.float64):
            if 1.25 * ideal <= (limit := accuracy.amplification_limit(self.roundoff(work), dtype)):
                return work
        raise AccuracyError(
            f"{code} amplifies rounding errors {ideal:.3g} times at best, and the promised accuracy in "
            f"{dtype} allows {limit:.3g}; use the Chebyshev basis, or fewer blocks"
        )

    def blas_share(self) -> AbstractContextManager[None]:
        return share_threads(self, self.cpu_workers) if self.cpu_workers > 1 else nullcontext()

    def hurry(self, patience: float) -> None:
        if os.getpid() == self._pid:
            if self._control is None:
                self._scheduler.patience = patience
            else:
                self._control.hurry(patience)

    def close(self, wait: float) -> None:
        if self._closed or os.getpid() != self._pid:
            return
        self._closed = True
        self._unwatch()
        if self._control is None:
            for executor in self._executors:
                executor.close()
        else:
            self._control.stop(wait)
        _running.difference_update([crew for crew in list(_running) if crew._closed and not crew._busy()])
        for lanes in list(self._lanes.values()):
            for lane in lanes:
                lane.close()

    def _busy(self) -> list[threading.Thread]:
        members = self._control.members if self._control else []
        return [m.loop.thread for m in members if m.executor.device is not None and m.loop.thread.is_alive()]


@atexit.register
def _stop_all() -> None:
    """Give threads inside BLAS a moment to leave it before the library is unloaded under them."""
    for crew in list(_running):
        crew.close(wait=0.1)
        if crew._pid == os.getpid():
            for thread in crew._busy():
                thread.join(3)
