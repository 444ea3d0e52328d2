"""The simulated pools that the straggler scenarios run on.

Their workers are on the first GPU if there is one, each with its own stream. The real arithmetic has to hide
inside the simulated time, so the machine must be faster than the pool.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpucc.workers.simulated import SimulatedWorker

MIXED_GFLOPS = (8, 8, 4, 4, 2, 1)

# Sixteen equal workers on shared machines, where preemption, CPU throttling and garbage collection stop a
# process now and then. Pauses come at a rate in time, not for each task, so no way of cutting a job meets
# fewer of them. Most are a few scheduler slices long; a few last hundreds of milliseconds. They cost each
# worker about 5% of its time.
PAUSING_WORKERS = 16
PAUSING_GFLOPS = 0.5
PAUSING_N = 384  # a job of 14 ms, as in a service whose users notice its tail
PAUSING_JITTER = 0.05
PAUSES_PER_SECOND = 2.0  # of work, as a Poisson process
SHORTEST_PAUSE, LONGEST_PAUSE, PARETO_SHAPE = 0.01, 1.0, 1.5
ROUND_TRIP = 0.002  # what a task costs a remote worker beyond its arithmetic: a call and its serialisation


class StoppableWorker(SimulatedWorker):
    """Hangs in its first task after ``stopped`` is set, however many tasks the plan has made by then."""

    stopped = False
    stall = 0.0  # seconds by which its next task, and that one alone, is late

    def _pause(self, rng: np.random.Generator, seconds: float) -> float:
        stall, self.stall = self.stall, 0.0
        return math.inf if self.stopped else stall


class PausingWorker(SimulatedWorker):
    """Stops at random moments, for Pareto-distributed times."""

    def __init__(self, round_trip: float, seed: int) -> None:
        super().__init__(gflops=PAUSING_GFLOPS, jitter=PAUSING_JITTER, seed=seed)
        self.round_trip = round_trip

    def _pause(self, rng: np.random.Generator, seconds: float) -> float:
        count = rng.poisson(PAUSES_PER_SECOND * (seconds + self.round_trip))
        pauses = SHORTEST_PAUSE * (1 + rng.pareto(PARETO_SHAPE, count))
        return self.round_trip + float(np.minimum(pauses, LONGEST_PAUSE).sum())


@contextmanager
def faults_expected() -> Iterator[None]:
    """Hold back the engine's warnings of late and lost workers, where those are staged."""
    log = logging.getLogger("gpucc")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def mixed_pool(slowdown: float = 1) -> list[StoppableWorker]:
    return [StoppableWorker(gflops=gflops / slowdown) for gflops in MIXED_GFLOPS]


def pausing_pool(round_trip: float, seed: int) -> list[PausingWorker]:
    return [PausingWorker(round_trip, seed * PAUSING_WORKERS + index) for index in range(PAUSING_WORKERS)]
