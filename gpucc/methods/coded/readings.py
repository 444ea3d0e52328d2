"""What the planner asks about the workers and the devices, answered from the live engine."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucc.blas import thread_count
from gpucc.core.request import Request, Speeds
from gpucc.core.shapes import TaskCost, whole_cost
from gpucc.devices import CPU, Device, cpu_speeds, get_device
from gpucc.devices.cpu_memory import Scratch
from gpucc.errors import CapacityError
from gpucc.scheduling import WorkerView
from gpucc.tables import size_text
from gpucc.tasks.pool import Pool

_ALWAYS_FITS = 32 << 20  # on the host; asking the system would cost more than such a product
_USABLE = 0.85
_WORTH_TIMING = 5e10  # operations for each core: about a second, beside which the timing is not felt
_IN_PARTS = "multiply it in parts, use a smaller dtype, or give a memory map as out"
_CRAMPED = 4  # a worker with so many times less room than most is not worth making all tasks smaller for


def check_fits(nbytes: int, device: Device, what: str, remedy: str = _IN_PARTS) -> None:
    if (nbytes > _ALWAYS_FITS or device is not CPU) and nbytes > (free := device.available_memory()):
        raise CapacityError(
            f"{what} needs {size_text(nbytes)} of memory, and {device.name} has {size_text(free)} available; "
            f"{remedy}"
        )


class LiveReadings:
    """See ``planning.Readings``."""

    def __init__(self, pool: Pool, memory_limit: int | None) -> None:
        self._pool, self._limit = pool, memory_limit
        self._large_flops = 0.0  # of the products that have asked for ``speeds``

    def home(self, request: Request) -> str:
        """Beside the operands, unless they are on the host and no worker is."""
        devices = self._pool.devices
        if request.source == CPU.name and self._pool.hardware.local and CPU not in devices:
            return next((device.name for device in devices if not device.failed), request.source)
        return request.source

    def capacity(self, request: Request, home: str) -> int:
        source, device, whole = (
            get_device(request.source),
            get_device(home),
            whole_cost(request.shape, request.dtype),
        )
        result = 0 if request.has_out and source is CPU else whole.c_bytes
        check_fits(result, source, f"a {request.shape.m} × {request.shape.n} result")
        if device is CPU and whole.nbytes <= _ALWAYS_FITS // 2:
            free = 32 * _ALWAYS_FITS
        else:
            free = int(_USABLE * (device.available_memory() - result * (device is source)))
        return min(limit for limit in (free, self._limit, request.memory_cap) if limit is not None)

    def task_limit(self) -> float:
        if self._pool.hardware.local:
            return math.inf
        executors = [member.executor for member in self._pool.control().coordinator.members]
        present = [executor for executor in executors if executor is not None]
        if not any(executor.task_limit for executor in present):
            return math.inf
        limits = [
            e.task_limit or math.inf for e in [e for e in present if e.status.state == "live"] or present
        ]
        usual = statistics.median_high(limits)
        return min(limit for limit in limits if limit >= usual / _CRAMPED)

    def speeds(self, dtype: np.dtype[Any], flops: float) -> Speeds | None:
        self._large_flops += flops
        if self._large_flops < _WORTH_TIMING * self._pool.hardware.cores or not (threads := thread_count()):
            return None
        if self._limit is not None and self._limit < cpu_speeds.PROBE_BYTES:
            return None
        # Cores multiply independently, but share the way to memory.
        threads = min(threads, self._pool.hardware.cores)
        rate, bandwidth = cpu_speeds.product_rate(dtype), cpu_speeds.sum_bandwidth()
        return Speeds(threads, threads * rate, math.sqrt(threads) * bandwidth, Scratch.is_kept())

    def workers(self) -> int:
        return len(self._pool.control().coordinator.present)

    def pauses(self) -> bool:
        return self._pool.control().coordinator.scheduler.pauses

    def version(self) -> int:
        coordinator = self._pool.control().coordinator
        return 2 * coordinator.version + coordinator.scheduler.pauses  # the first pause calls for a new plan

    def observe(self, sizes: Sequence[float | None]) -> tuple[list[list[WorkerView]], float | None]:
        control, now = self._pool.control(), time.perf_counter()
        scheduler = control.coordinator.scheduler
        return control.ask(lambda: ([scheduler.snapshot(now, s) for s in sizes], scheduler.arrival_rate))

    def split(self, tasks: int, cost: TaskCost, workers: Sequence[int] | None) -> tuple[int, ...]:
        control, (flops, a, b, c) = self._pool.control(), cost
        counts = control.ask(
            lambda: control.coordinator.scheduler.split(
                tasks, flops, time.perf_counter(), bytes_in=a + b, bytes_out=c, workers=workers
            )
        )
        return tuple(counts.get(worker, 0) for worker in range(self._pool.numbers))
