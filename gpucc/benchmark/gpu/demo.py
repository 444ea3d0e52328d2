"""The stream behind ``gpucc demo`` on a GPU: float32 products that stay there."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

from gpucc import Engine, Worker
from gpucc.benchmark import policies
from gpucc.benchmark.gpu.problem import QUICK_ROUNDS, GpuProblem, event_clock
from gpucc.benchmark.gpu.stragglers import MixedPool
from gpucc.devices import Array
from gpucc.errors import AccuracyError

N = 4096  # so that a task's time is its arithmetic, which is what a share slows


class GpuStream:
    def __init__(self, device: str, n: int) -> None:
        self._problems = first, *_ = [GpuProblem(device, n, seed=seed) for seed in range(3)]
        with Engine([Worker(device)]) as engine:
            (plain,) = first.race({"gpucc": partial(engine.matmul, *first.pair)}, QUICK_ROUNDS)
        self.pool = MixedPool(device, 1e3 * first.tflops(plain))

    def run(self, policy: str, delivered: Callable[[], None]) -> policies.PolicyRun:
        """The pool's first worker hangs midway."""
        workers, jobs = self.pool.workers(), list(islice(cycle(self._problems), policies.JOBS))
        first, projections = jobs[0], list[Array]()

        def stream(engine: Engine) -> None:
            for c, problem in zip(engine.map(job.pair for job in jobs), jobs, strict=True):
                projections.append(problem.project(c))
                workers[0].stopped = len(projections) >= policies.HANG_AFTER_JOBS
                delivered()

        with Engine(workers, code=policies.CODE, redundancy=policies.REDUNDANCY, policy=policy) as engine:
            engine.matmul(*first.pair)  # fills the memory pools, which no policy should be charged for
            rate = len(jobs) / event_clock(first.device, partial(stream, engine))[1]
            done = [worker.done for worker in engine.stats().workers]
        try:
            error = max(map(GpuProblem.error, jobs, projections))
        except AccuracyError as wrong:
            raise AccuracyError(f"under policy {policy!r}, {wrong}") from None
        shares = {
            f"{index}: {label}" + ", hangs" * (index == 0): done[index] / sum(done)
            for index, label in enumerate(self.pool.labels)
        }
        return policies.PolicyRun(policy, rate, rate * first.flops / 1e9, error, shares)
