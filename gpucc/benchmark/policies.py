"""The stream behind ``gpucc demo``: the same products under each policy."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np

from gpucc import Engine, PolyDot
from gpucc.benchmark.pools import MIXED_GFLOPS, mixed_pool
from gpucc.benchmark.timing import TOLERANCES, operands
from gpucc.errors import AccuracyError
from gpucc.workers.base import WorkerSpec

N, JOBS, HANG_AFTER_JOBS = 512, 30, 10
SLOWDOWN = 4  # so that the demo keeps its pace on a small or busy machine
GFLOPS = [gflops / SLOWDOWN for gflops in MIXED_GFLOPS]
CODE, REDUNDANCY = PolyDot(1, 4), 1.0


@dataclass(frozen=True)
class PolicyRun:
    policy: str
    jobs_per_second: float
    gflops: float
    error: float  # the worst relative Frobenius error against numpy.matmul
    shares: dict[str, float]  # of the finished tasks, by worker


class JobStream:
    def __init__(self) -> None:
        self._pairs = [operands(N, seed=seed) for seed in range(3)]
        self._expected = [a @ b for a, b in self._pairs]

    def run(
        self, policy: str, workers: Sequence[WorkerSpec] | None, delivered: Callable[[], None]
    ) -> PolicyRun:
        """Run on ``workers``, or else on the mixed pool, whose first worker then hangs midway."""
        pool, answers = mixed_pool(SLOWDOWN), []
        with Engine(
            pool if workers is None else workers, code=CODE, redundancy=REDUNDANCY, policy=policy
        ) as engine:
            engine.matmul(*self._pairs[0])  # compiles the kernels, which no policy should be charged for
            start = time.perf_counter()
            for answer in engine.map(islice(cycle(self._pairs), JOBS)):
                answers.append(answer)
                pool[0].stopped = len(answers) >= HANG_AFTER_JOBS
                delivered()
            rate = JOBS / (time.perf_counter() - start)
            stats = engine.stats().workers

        errors = [
            np.linalg.norm(c - exact) / np.linalg.norm(exact)
            for c, exact in zip(answers, cycle(self._expected))
        ]
        error = float(np.max(errors))
        if not error <= TOLERANCES[8]:
            raise AccuracyError(f"under policy {policy!r}, a product had relative error {error:.1e}")
        names = [worker.name for worker in stats]
        if workers is None:
            names = [f"{gflops:g} GFLOP/s" + ", hangs" * (index == 0) for index, gflops in enumerate(GFLOPS)]
        total = sum(worker.done for worker in stats)
        shares = {f"{index}: {names[index]}": worker.done / total for index, worker in enumerate(stats)}
        return PolicyRun(policy, rate, rate * 2 * N**3 / 1e9, error, shares)
