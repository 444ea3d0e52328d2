"""How much of the workers' pooled rate a resident matrix gets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from operator import matmul

from gpucc import Engine, SimulatedWorker
from gpucc.benchmark import Row, at_least, checker, interleave, operands
from gpucc.benchmark.rows import BenchSettings

GFLOPS = (3, 2, 1, 1, 0.5, 0.25)
COLUMNS = 64


def speeds(settings: BenchSettings) -> Iterator[Row]:
    """A resident matrix on six simulated workers whose speeds span 12 ×"""
    n, rounds = (768, 5) if settings.quick else (2048, 20)
    a, x = operands(n, n, COLUMNS)
    with Engine([SimulatedWorker(gflops=gflops) for gflops in GFLOPS]) as engine, engine.resident(a) as w:
        for name, view, dense in ("W @ x", w, a), ("W.T @ x", w.T, a.T):
            settings.progress(name)
            contenders = {name: partial(matmul, view, x)}
            timing = interleave(contenders, rounds=rounds, check=checker(dense, x), warmups=15)[name]
            yield Row(
                f"{name}, N = {n}, {COLUMNS} columns",
                2 * a.size * x.shape[1] / timing.median / 1e9,
                "GFLOP/s",
                sum(GFLOPS),
                "the pooled rate",
                timing.spread,
                timing.error,
                settings.target(at_least(0.85)),
            )
