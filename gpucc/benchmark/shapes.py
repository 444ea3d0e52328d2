"""The automatic plan against explicit ones, on products of several shapes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from gpucc import Entangled, Systematic, Uncoded
from gpucc.benchmark.contest import DEFAULTS, Contest, Sample, Setup, median
from gpucc.benchmark.healthy import plain_workers
from gpucc.benchmark.pools import mixed_pool
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.workload import Workload
from gpucc.workers.base import WorkerSpec

SHAPES = {
    "square": (768, 768, 768),
    "tall": (8192, 256, 256),
    "wide": (256, 256, 8192),
    "deep": (256, 8192, 256),
    "matrix-vector": (4096, 2048, 1),
}
POOLS: dict[str, Callable[[], Sequence[WorkerSpec]]] = {"plain": plain_workers, "mixed": mixed_pool}


def shapes(settings: BenchSettings) -> Iterator[Row]:
    """The automatic plan by shape, on the plain and the mixed workers"""
    for pool in ["mixed"] if settings.quick else POOLS:
        for shape in ["tall"] if settings.quick else SHAPES:
            yield _compare(settings, pool, shape)


def _compare(settings: BenchSettings, pool: str, shape: str) -> Row:
    m, k, n = SHAPES[shape]
    work = Workload(m, k, n)

    def trial(setup: Setup, jobs: int, seed: int) -> Sample:
        with setup.open(POOLS[pool]()) as engine:
            work.singly(engine, 3)
            return work.singly(engine, jobs)

    contest = Contest(settings, trial)
    candidates = _candidates(m, k, n)
    best = contest.tune(candidates[2:4] if settings.quick else candidates, median, [(3, 3), (5, 1)])
    standings = contest.final([DEFAULTS, best], *((5, 1) if settings.quick else (6, 3)))
    case = f"{pool}, {shape} {m}×{k}×{n}, "
    return standings.versus(
        case, DEFAULTS, best, "best explicit", median, target=settings.target(at_most(1.1))
    )


def _candidates(m: int, k: int, n: int) -> list[Setup]:
    """Strips across the longer side of C, square tiles, and cuts of the inner dimension if it is long."""
    strips = [(count, 1) if m >= n else (1, count) for count in (2, 12, 27, 54)]
    tilings = [*strips, *([(4, 4), (6, 6)] if min(m, n) > 1 else [])]
    setups = [Setup(family(t), 1.0) for t in tilings for family in (Systematic, Uncoded)]
    return setups + [Setup(Entangled(s, t), 1.0) for s, t in [(2, 4), (8, 2)] if k > max(m, n)]
