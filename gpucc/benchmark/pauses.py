"""The tail of the delay when workers pause. ``pools`` states the pauses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gpucc.benchmark.contest import DEFAULTS, RIVAL, Contest, Sample, Setup, grids, mean, median
from gpucc.benchmark.pools import PAUSING_N, ROUND_TRIP, pausing_pool
from gpucc.benchmark.rows import BenchSettings, Row, Target, at_most
from gpucc.benchmark.workload import Workload

TILINGS = [(2, 4), (3, 4), (4, 4), (4, 6), (4, 8), (8, 8)]
REDUNDANCIES = [1.0, 4 / 3, 2.0]
WARMUP_JOBS = 5


def pauses(settings: BenchSettings) -> Iterator[Row]:
    """Heavy-tailed pauses on 16 remote workers (2 ms a task), N = 384, one job at a time"""
    yield from _tails(settings, ROUND_TRIP, 4, settings.target(at_most(0.8)))


def pauses_local(settings: BenchSettings) -> Iterator[Row]:
    """The same pauses, with no round trip for a task"""
    yield from _tails(settings, 0.0, 2, None)


def p99(seconds: Sequence[float]) -> float:
    return float(np.percentile(seconds, 99))


def _slowest_tenth(seconds: Sequence[float]) -> float:
    """What tuning minimises: the p99 of a short run is little more than one job's luck."""
    return mean(sorted(seconds)[-max(len(seconds) // 10, 1) :])


def _tails(settings: BenchSettings, round_trip: float, rounds: int, target: Target | None) -> Iterator[Row]:
    work = Workload(PAUSING_N)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        with setup.open(pausing_pool(round_trip, seed)) as engine:
            work.singly(engine, WARMUP_JOBS)
            return work.singly(engine, jobs)

    contest = Contest(settings, trial)
    candidates = grids([(4, 6)], [4 / 3]) if settings.quick else grids(TILINGS, REDUNDANCIES)
    coded, uncoded = (contest.tune(side, _slowest_tenth, [(20, 4), (100, 1)]) for side in candidates)
    standings = contest.final([DEFAULTS, coded, uncoded], *((50, 1) if settings.quick else (150, rounds)))
    yield standings.versus("p99, ", coded, uncoded, RIVAL, p99, target=target)
    yield standings.versus("median, ", coded, uncoded, RIVAL, median)
    yield standings.versus("p99, ", DEFAULTS, uncoded, RIVAL, p99)
    best = min(coded, uncoded, key=lambda setup: standings.figure(setup, p99).value)
    yield standings.versus(
        "p99, ", DEFAULTS, best, "best explicit", p99, target=settings.target(at_most(1.1))
    )
    best = min(coded, uncoded, key=lambda setup: standings.figure(setup, mean).value)
    yield standings.versus(
        "mean, ", DEFAULTS, best, "best explicit", mean, target=settings.target(at_most(1.1))
    )
