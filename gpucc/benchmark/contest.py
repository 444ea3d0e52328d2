"""Tune coded and uncoded plans alike, then set the winners against each other and against the defaults."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucc import Engine, Systematic, Uncoded
from gpucc.benchmark.rows import BenchSettings, Row, Target
from gpucc.benchmark.timing import spread_of
from gpucc.codes import Code
from gpucc.workers.base import WorkerSpec

Statistic = Callable[[Sequence[float]], float]

RIVAL = "rival"  # uncoded tiles, handed out dynamically, with backup copies of late ones


@dataclass(frozen=True)
class Setup:
    """An engine's settings; by default, the defaults."""

    code: Code | str = "auto"
    redundancy: float | str = "auto"
    policy: str = "adaptive"
    reinforce: bool = True

    def open(self, workers: Sequence[WorkerSpec]) -> Engine:
        return Engine(
            workers, code=self.code, redundancy=self.redundancy, policy=self.policy, reinforce=self.reinforce
        )

    def __str__(self) -> str:
        if self == DEFAULTS:
            return "defaults"
        redundancy = "" if self.redundancy == "auto" else f", Ω = {self.redundancy:.3g}"
        return f"{self.code}{redundancy}" + ("" if self.policy == "adaptive" else f", {self.policy}")


DEFAULTS = Setup()


class Sample(NamedTuple):
    """What one fresh engine did: seconds for each job, and its worst error."""

    seconds: list[float]
    error: float


Trial = Callable[[Setup, int, int], Sample]  # setup, jobs, seed


class Figure(NamedTuple):
    value: float
    spread: float | None
    error: float


@dataclass(frozen=True)
class Contest:
    settings: BenchSettings
    trial: Trial

    def tune(self, setups: Iterable[Setup], cost: Statistic, stages: Sequence[tuple[int, int]]) -> Setup:
        """The cheapest setup. Each stage runs so many jobs on the survivors, and keeps so many of them."""
        seconds: dict[Setup, list[float]] = {setup: [] for setup in setups}
        survivors = list(seconds)
        for seed, (jobs, kept) in enumerate(stages):
            if len(survivors) > 1:
                for setup in survivors:
                    self.settings.progress(f"tuning {setup}")
                    seconds[setup] += self.trial(setup, jobs, seed).seconds
                survivors = sorted(survivors, key=lambda setup: cost(seconds[setup]))[:kept]
        return survivors[0]

    def final(self, setups: Iterable[Setup], jobs: int, rounds: int) -> Standings:
        """Fresh runs in turns, with seeds that tuning has not seen, so that a lucky winner gains nothing."""
        samples: dict[Setup, list[Sample]] = {setup: [] for setup in setups}
        for turn in range(rounds):
            for setup in list(samples)[:: -1 if turn % 2 else 1]:
                self.settings.progress(f"{setup}, round {turn + 1} of {rounds}")
                samples[setup].append(self.trial(setup, jobs, 100 + turn))
        return Standings(samples)


@dataclass(frozen=True)
class Standings:
    samples: dict[Setup, list[Sample]]

    def figure(self, setup: Setup, statistic: Statistic) -> Figure:
        """The statistic over all the jobs, and its spread between rounds."""
        samples = self.samples[setup]
        value = statistic([seconds for sample in samples for seconds in sample.seconds])
        spread = spread_of([statistic(sample.seconds) for sample in samples])
        return Figure(float(value), spread, max(sample.error for sample in samples))

    def versus(
        self,
        case: str,
        ours: Setup,
        peer: Setup,
        peer_name: str,
        statistic: Statistic,
        *,
        unit: str = "s",
        target: Target | None = None,
    ) -> Row:
        mine, theirs = self.figure(ours, statistic), self.figure(peer, statistic)
        spread = max((figure.spread for figure in (mine, theirs) if figure.spread is not None), default=None)
        name = f"{peer_name}: {peer}"
        return Row(f"{case}{ours}", mine.value, unit, theirs.value, name, spread, mine.error, target)


def grids(
    tilings: Iterable[int | tuple[int, int]], redundancies: Sequence[float]
) -> tuple[list[Setup], list[Setup]]:
    """Coded and uncoded candidates over the very same tilings and redundancies."""
    pairs = [(t, redundancy) for t in tilings for redundancy in redundancies]
    coded, uncoded = ([Setup(family(t), spare) for t, spare in pairs] for family in (Systematic, Uncoded))
    return coded, uncoded


def median(seconds: Sequence[float]) -> float:
    return float(np.median(seconds))


def mean(seconds: Sequence[float]) -> float:
    return float(np.mean(seconds))
