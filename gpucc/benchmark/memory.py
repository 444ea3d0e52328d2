"""Memory, by the resident set of a fresh process, so that nothing else has left its mark."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import numpy as np

from gpucc import Engine, PolyDot, matmul
from gpucc.benchmark.child import MIB, in_fresh_process, resident_mib, watching_memory
from gpucc.benchmark.healthy import plain_workers
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import checker, operands, wall_clock

SMALL_N, WARMUP_JOBS, STREAM_JOBS = 128, 200, 1000


def memory(settings: BenchSettings) -> Iterator[Row]:
    """Resident memory, with PolyDot(1, 4) on two plain CPU workers"""
    for n in [2048] if settings.quick else [2048, 4096, 8192]:
        settings.progress(f"N = {n}")
        peak, error = in_fresh_process(_peak, n)
        case, arrays = f"peak beyond A and B, N = {n}", 3 * 8 * n**2 / MIB
        yield Row(case, peak, "MiB", arrays, "A + B + C", error=error, target=settings.target(at_most(2)))
    if settings.quick:
        return
    settings.progress("a stream")
    first, last, error = in_fresh_process(_stream, STREAM_JOBS)
    # Each job that leaked its operands and result would add 0.4 MiB.
    case, target = f"after {STREAM_JOBS:,} more jobs, N = {SMALL_N}", at_most(8, "excess")
    yield Row(case, last, "MiB", first, f"after {WARMUP_JOBS}", error=error, target=target)


def _engine() -> Engine:
    return Engine(plain_workers(), code=PolyDot(1, 4), redundancy=1.0)


def _peak(n: int) -> list[float]:
    """The rise over one product, C included, once the libraries and kernels are loaded."""
    with _engine() as engine:
        engine.matmul(*operands(256))
        a, b = operands(n)
        return _watched(engine.matmul, a, b)[1:]


def first_product(library: str, n: int) -> list[float]:
    """The seconds, the rise in memory and the error of a fresh process's call of "gpucc" or "numpy"."""
    return in_fresh_process({"gpucc": _first_of_gpucc, "numpy": _first_of_numpy}[library], n)


def _first_of_gpucc(n: int) -> list[float]:
    return _watched(matmul, *operands(n), every=0.02)


def _first_of_numpy(n: int) -> list[float]:
    return _watched(np.matmul, *operands(n), every=0.02)


def _watched(multiply: Callable[..., Any], a: Any, b: Any, every: float = 0.001) -> list[float]:
    with watching_memory(every) as readings:
        c, seconds = wall_clock(lambda: multiply(a, b))
    return [seconds, max(readings) - readings[0], checker(a, b)(c)]


def _stream(jobs: int) -> list[float]:
    a, b = operands(SMALL_N)
    check, readings, error = checker(a, b), [], 0.0
    with _engine() as engine:
        for count in WARMUP_JOBS, jobs:
            error = max(error, *map(check, engine.map(repeat((a, b), count))))
            readings.append(resident_mib())
    return [*readings, error]
