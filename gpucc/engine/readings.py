"""What the planner asks about the workers and the devices, answered from the live engine."""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucc.blas import thread_count
from gpucc.devices import CPU, Device, cpu_speeds, get_device
from gpucc.devices.cpu_memory import Scratch
from gpucc.devices.cuda import speeds as gpu_speeds
from gpucc.engine.pool import Pool
from gpucc.errors import CapacityError
from gpucc.planning import Request
from gpucc.planning.request import Speeds
from gpucc.planning.shapes import TaskCost, whole_cost
from gpucc.scheduling import WorkerView
from gpucc.tables import size_text

_ALWAYS_FITS = 32 << 20  # on the host; asking the system would cost more than such a product
_USABLE = 0.85
_CPU_BANDWIDTH, _GPU_BANDWIDTH = 1e10, 5e11  # bytes read or written a second, until that is measured
_CPU_PROBE, _GPU_PROBE = 16 << 20, 128 << 20  # bytes: more than the caches hold
_WORTH_TIMING = 5e10  # operations for each core: about a second, beside which the timing is not felt
_WORTH_TIMING_A_GPU = 2e12
_WORTH_COMPILING = 20.0  # seconds of a GPU's products, whose tenth would repay loading the coding kernels

_IN_PARTS = "multiply it in parts, use a smaller dtype, or give a memory map as out"
_CRAMPED = 4  # a worker with so many times less room than most is not worth making all tasks smaller for

_bandwidths: dict[Device, float] = {}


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

    def task_room(self) -> float:
        if self._pool.hardware.local:
            return math.inf
        executors = [member.executor for member in self._pool.control().coordinator.members]
        present = [executor for executor in executors if executor is not None]
        if not any(executor.task_room for executor in present):
            return math.inf
        rooms = [e.task_room or math.inf for e in [e for e in present if e.status.state == "live"] or present]
        usual = statistics.median_high(rooms)
        return min(room for room in rooms if room >= usual / _CRAMPED)

    def bandwidth(self, home: str, nbytes: int) -> float:
        """Measured by a copy, when a job first is large enough to care."""
        device = get_device(home)
        size = _CPU_PROBE if device is CPU else _GPU_PROBE
        affordable = self._limit is None or self._limit >= 2 * size
        if (
            device not in _bandwidths
            and nbytes >= size
            and affordable
            and device.available_memory() > 8 * size
        ):
            lane, seconds = device.lane(), math.inf
            with device.activate():
                source, target = (device.adopt(device.xp.ones((1, size // 8192, 1024))) for _ in range(2))
            for _ in range(3):
                began = time.perf_counter()
                lane.copy(source, target)
                lane.wait(target)
                seconds = min(seconds, time.perf_counter() - began)
            _bandwidths[device] = 2 * size / seconds
        return _bandwidths.get(device, _CPU_BANDWIDTH if device is CPU else _GPU_BANDWIDTH)

    def speeds(self, dtype: np.dtype[Any], flops: float, source: str) -> Speeds | None:
        self._large_flops += flops
        return self._host_speeds(dtype) if source == CPU.name else self._gpu_speeds(dtype, get_device(source))

    def _gpu_speeds(self, dtype: np.dtype[Any], device: Device) -> Speeds | None:
        needed = max(gpu_speeds.probe_bytes(dtype), 2 * _GPU_PROBE)
        if (
            self._large_flops < _WORTH_TIMING_A_GPU
            or min(self._limit or needed, device.available_memory() // 4) < needed
        ):
            return None
        if self._large_flops < _WORTH_COMPILING * (rate := gpu_speeds.product_rate(device, dtype)):
            return None
        return Speeds(1, rate, self.bandwidth(device.name, _GPU_PROBE))

    def _host_speeds(self, dtype: np.dtype[Any]) -> Speeds | None:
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
