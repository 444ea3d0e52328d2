"""Streams of jobs on six workers of one GPU that differ in speed."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import cast

from gpucc import Engine, PolyDot, Worker
from gpucc.benchmark.contest import DEFAULTS, Setup, median
from gpucc.benchmark.gpu.problem import CUPY, GPU, QUICK_ROUNDS, event_clock, stream_problem
from gpucc.benchmark.pools import MIXED_GFLOPS, StoppableWorker
from gpucc.benchmark.rows import BenchSettings, Row
from gpucc.benchmark.timing import spread_of
from gpucc.devices import Array, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import DeviceError, SettingError

SHARES = [speed / sum(MIXED_GFLOPS) for speed in MIXED_GFLOPS]
SIMULATED_PART = 1 / 3  # of cuBLAS's rate, so that the real arithmetic hides inside the simulated time
POLICIES = "uniform", "optimal", "adaptive"


class MixedPool:
    """Speeds of about 8 : 8 : 4 : 4 : 2 : 1, by shares of the GPU, or simulated where it has none to give.

    Attributes:
        fallback: Why the speeds are simulated, or None.
        labels: What each worker has.
        gflops: The rate that each should reach: for a share, its part of the whole GPU's.
    """

    def __init__(self, device: str, whole_gflops: float) -> None:
        self._device = device
        self.fallback = _why_no_shares(device, SHARES)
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


def _why_no_shares(device: str, shares: list[float]) -> str | None:
    try:
        Engine([Worker(device, share=share) for share in shares]).close()
    except DeviceError as error:
        return str(error).partition("; ")[0]  # without the remedy, which is not the reader's
    except SettingError:
        return f"{device} has too few free groups of multiprocessors for these {len(shares)} shares"
    return None


def equal_shares(device: str, count: int) -> tuple[float | None, str]:
    """The ``share`` for each of so many workers, or None if the GPU has none to give; and that in words."""
    if reason := _why_no_shares(device, [1 / count] * count):
        return None, f"plain streams, as {reason}"
    return 1 / count, f"each has {cast(CudaDevice, get_device(device)).partitions().describe(1 / count)}"


def stragglers(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """Each policy on six shares of one GPU, of about 8 : 8 : 4 : 4 : 2 : 1"""
    (problem, n, plain), jobs = stream_problem(settings, device, size), 2 if settings.quick else 8
    pool = MixedPool(device, 1e3 * problem.tflops(plain))
    speeds = f"simulated speeds, as {pool.fallback}" if pool.fallback else ", ".join(pool.labels)
    pooled, peer = sum(pool.gflops) / 1e3, f"the workers' part of {CUPY}"

    def run(engine: Engine) -> list[Array]:
        return list(engine.map([problem.pair] * jobs))

    for policy in *POLICIES, None:
        setup = Setup(PolyDot(1, 4), 1.0, policy) if policy else DEFAULTS
        case = f"{policy}, {setup.code}, N = {n}" if policy else f"defaults, N = {n}"
        settings.progress(case)
        workers = pool.workers() if pool.fallback else [Worker(device, share=share) for share in SHARES]
        rates, error = [], 0.0
        with setup.open(workers) as engine, problem.device.activate():
            for _ in range(1 + QUICK_ROUNDS):
                answers, seconds = event_clock(problem.device, partial(run, engine))
                rates.append(jobs * problem.flops / seconds / 1e12)
                error = max(error, *map(problem.check, answers))
                del answers
            note = speeds if engine.stats().jobs else "too small for workers, so multiplied directly"
        del rates[0]  # in which it learns the speeds
        yield Row(case, median(rates), "TFLOP/s", pooled, peer, spread_of(rates), error, None, note, rates)
