"""Streams of jobs on six workers of one GPU that differ in speed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import cast

from gpucc import Engine, Worker
from gpucc.benchmark.contest import DEFAULTS
from gpucc.benchmark.gpu.problem import CUPY, GPU, QUICK_ROUNDS, GpuProblem, event_clock, sizes
from gpucc.benchmark.mixed import PAPER, UNIFORM
from gpucc.benchmark.pools import MIXED_GFLOPS, StoppableWorker
from gpucc.benchmark.rows import BenchSettings, Row
from gpucc.devices import Array, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import DeviceError, SettingError

SHARES = [speed / sum(MIXED_GFLOPS) for speed in MIXED_GFLOPS]
SIMULATED_PART = 1 / 3  # of cuBLAS's rate, so that the real arithmetic hides inside the simulated time


class MixedPool:
    """Speeds of about 8 : 8 : 4 : 4 : 2 : 1, by shares of the GPU, or simulated where it has none to give.

    Attributes:
        fallback: Why the speeds are simulated, or None.
        labels: What each worker has.
        gflops: The rate that each should reach: for a share, its part of the whole GPU's.
    """

    def __init__(self, device: str, whole_gflops: float) -> None:
        self._device = device
        self.fallback: str | None = None
        try:
            Engine([Worker(device, share=share) for share in SHARES]).close()
        except DeviceError as error:
            self.fallback = str(error).partition("; ")[0]  # without the remedy, which is not the reader's
        except SettingError:
            self.fallback = f"{device} has too few free groups of multiprocessors for these six shares"
        if self.fallback:
            self.gflops = [SIMULATED_PART * share * whole_gflops for share in SHARES]
            self.labels = [f"{gflops:.3g} GFLOP/s" for gflops in self.gflops]
        else:
            card = cast(CudaDevice, get_device(device)).partitions()
            self.gflops = [whole_gflops * card.multiprocessors(share) / card.total for share in SHARES]
            self.labels = [card.describe(share) for share in SHARES]

    def workers(self) -> list[StoppableWorker]:
        if self.fallback:
            return [StoppableWorker(self._device, gflops=gflops) for gflops in self.gflops]
        return [StoppableWorker(self._device, share=share) for share in SHARES]


def stragglers(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """Jobs on six shares of one GPU, of about 8 : 8 : 4 : 4 : 2 : 1"""
    n, jobs = sizes(settings, device, size)[-1], 3 if settings.quick else 8
    problem = GpuProblem(device, n)
    (plain,) = problem.race({CUPY: partial(problem.device.xp.matmul, *problem.pair)}, QUICK_ROUNDS)
    pool = MixedPool(device, 1e3 * problem.tflops(plain))
    speeds = f"simulated speeds, as {pool.fallback}" if pool.fallback else ", ".join(pool.labels)

    def run(engine: Engine) -> list[Array]:
        return list(engine.map([problem.pair] * jobs))

    for setup, hang in (DEFAULTS, False), (PAPER, False), (UNIFORM, False), (DEFAULTS, True), (PAPER, True):
        case = f"{'a fast one hangs' if hang else 'all live'}, {setup}, N = {n}"
        settings.progress(case)
        workers = pool.workers()
        with setup.open(workers) as engine, problem.device.activate():
            error = max(map(problem.check, run(engine)))  # in which it learns the speeds
            workers[0].stopped = hang
            answers, seconds = event_clock(problem.device, partial(run, engine))
            error = max(error, *map(problem.check, answers))
            del answers
            note = speeds if engine.stats().jobs else "too small for workers, so multiplied directly"
        rate, pooled = jobs * problem.flops / seconds / 1e12, sum(pool.gflops[hang:]) / 1e3
        yield Row(case, rate, "TFLOP/s", pooled, f"live workers' part of {CUPY}", error=error, note=note)
