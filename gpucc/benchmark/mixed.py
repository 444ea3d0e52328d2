"""Workers of 8, 8, 4, 4, 2 and 1 GFLOP/s, with and without the loss of a fast one."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gpucc import PolyDot, Uncoded
from gpucc.benchmark.contest import (
    DEFAULTS,
    RIVAL,
    Contest,
    Sample,
    Setup,
    Standings,
    Statistic,
    grids,
    mean,
    median,
)
from gpucc.benchmark.pools import MIXED_GFLOPS, mixed_pool
from gpucc.benchmark.rows import BenchSettings, Row, Target, at_least, at_most
from gpucc.benchmark.timing import wall_clock
from gpucc.benchmark.workload import Workload
from gpucc.devices import gpu_count

N = 1024
POOLED = float(sum(MIXED_GFLOPS))
SURVIVING = POOLED - MIXED_GFLOPS[0]
PAPER = Setup(PolyDot(1, 4), 1.0, "optimal")
UNIFORM = Setup(Uncoded((2, 3)), 1.0, "uniform", reinforce=False)
WARMUP_JOBS = 3  # in which a fresh engine learns its workers' speeds
HEADROOM = 1.5  # how much faster than the pool the machine should be, to simulate it on time


def mixed_stream(settings: BenchSettings) -> Iterator[Row]:
    """A stream of N = 1024 products on workers of 8, 8, 4, 4, 2 and 1 GFLOP/s"""
    work = Workload(N)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        with setup.open(mixed_pool()) as engine:
            if setup == UNIFORM:  # which learns nothing, and is steady from its first job
                return work.stream(engine, max(jobs // 8, 2))
            work.stream(engine, WARMUP_JOBS)
            return work.stream(engine, jobs)

    coded, uncoded, standings = _hold(Contest(settings, trial), mean, _streams(settings), [PAPER, UNIFORM])
    yield _share(standings, DEFAULTS, work, POOLED, settings.target(at_least(0.93)))
    yield _share(standings, PAPER, work, POOLED, settings.target(at_least(0.80)))
    yield standings.versus("time a job, ", DEFAULTS, UNIFORM, "fixed split", mean)
    yield from _rivals(settings, standings, "time a job, ", coded, uncoded, mean)


def mixed_single(settings: BenchSettings) -> Iterator[Row]:
    """The same workers, one job at a time"""
    work = Workload(N)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        with setup.open(mixed_pool()) as engine:
            work.singly(engine, WARMUP_JOBS)
            return work.singly(engine, jobs)

    coded, uncoded, standings = _hold(Contest(settings, trial), median, (5, 5 if settings.quick else 12))
    yield _share(standings, DEFAULTS, work, POOLED, None)
    yield from _rivals(settings, standings, "median, ", coded, uncoded, median)


def death_stream(settings: BenchSettings) -> Iterator[Row]:
    """The same stream, in which one 8 GFLOP/s worker hangs"""
    work = Workload(N)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        pool, stopped = mixed_pool(), []

        def stop_midway(delivered: int) -> None:
            if delivered == max(jobs // 12, 1):
                pool[0].stopped = True
                stopped.append(time.perf_counter())

        with setup.open(pool) as engine:
            work.stream(engine, WARMUP_JOBS)
            start = time.perf_counter()
            sample = work.stream(engine, jobs, stop_midway)
        # A second before the hang counts as the time that the survivors would need for the same work. The
        # hang comes early in the stream, so that good healthy seconds cannot make up for poor ones after it.
        surplus = (stopped[0] - start) * (POOLED / SURVIVING - 1)
        return Sample([sample.seconds[0] + surplus / jobs], sample.error)

    coded, uncoded, standings = _hold(Contest(settings, trial), mean, _streams(settings))
    yield _share(standings, DEFAULTS, work, SURVIVING, settings.target(at_least(0.90)))
    yield from _rivals(settings, standings, "time a job, ", coded, uncoded, mean)


def death_single(settings: BenchSettings) -> Iterator[Row]:
    """The same hang, one job at a time"""
    work = Workload(N)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        pool = mixed_pool()

        def stop_midway(delivered: int) -> None:
            pool[0].stopped = delivered >= jobs // 2

        with setup.open(pool) as engine:
            work.singly(engine, WARMUP_JOBS)
            return work.singly(engine, jobs, stop_midway)

    coded, uncoded, standings = _hold(Contest(settings, trial), max, (6, 6 if settings.quick else 16))
    slowest, typical = (standings.figure(DEFAULTS, statistic) for statistic in (max, median))
    target = settings.target(at_most(2.0))
    yield Row("slowest, defaults", slowest.value, "s", typical.value, "its median", *slowest[1:], target)
    yield standings.versus("slowest, ", coded, uncoded, RIVAL, max)
    yield from _rivals(settings, standings, "mean, ", coded, uncoded, mean)


def _rivals(
    settings: BenchSettings, standings: Standings, case: str, coded: Setup, uncoded: Setup, cost: Statistic
) -> Iterator[Row]:
    """Tuned against tuned, then the automatic plan against the better of the two."""
    yield standings.versus(case, coded, uncoded, RIVAL, cost)
    best = min(coded, uncoded, key=lambda setup: standings.figure(setup, cost).value)
    yield standings.versus(case, DEFAULTS, best, "best explicit", cost, target=settings.target(at_most(1.10)))


def _streams(settings: BenchSettings) -> tuple[int, int]:
    return 10, 9 if settings.quick else 36


def _hold(
    contest: Contest, cost: Statistic, jobs: tuple[int, int], guests: Sequence[Setup] = ()
) -> tuple[Setup, Setup, Standings]:
    """The tuned coded and uncoded setups, and the final. ``jobs``: in a tuning run and in a final one."""
    quick = contest.settings.quick
    candidates = grids([6], [1.0]) if quick else grids([3, 4, 6, 8], [1.0, 1.25])
    coded, uncoded = (contest.tune(side, cost, [(jobs[0], 1)]) for side in candidates)
    return coded, uncoded, contest.final([DEFAULTS, coded, uncoded, *guests], jobs[1], 1 if quick else 3)


def _share(standings: Standings, setup: Setup, work: Workload, pooled: float, target: Target | None) -> Row:
    seconds, spread, error = standings.figure(setup, mean)
    name = "pooled rate" if pooled == POOLED else "live workers' rate"
    rate, note = work.flops / seconds / 1e9, _shortfall(work, pooled)
    return Row(f"rate, {setup}", rate, "GFLOP/s", pooled, name, spread, error, target, note)


def _shortfall(work: Workload, pooled: float) -> str:
    """A warning if the machine, and not the engine, may be what holds the pool back."""
    if gpu_count():
        return ""
    rate = work.flops / min(wall_clock(partial(np.matmul, *work.pairs[0]))[1] for _ in range(3)) / 1e9
    return f"numpy.matmul itself reaches only {rate:.0f} GFLOP/s here" if rate < HEADROOM * pooled else ""
