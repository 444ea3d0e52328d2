"""Where ``gpucc.matmul`` with its defaults takes fewer multiplications than ``numpy.matmul``."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpucc
from gpucc.benchmark import memory
from gpucc.benchmark.healthy import NUMPY, REST
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import Timed, checker, interleave, operands

Pair = tuple[NDArray[Any], NDArray[Any]]

# N, rounds and the bound on the ratio. The last has ten times the arithmetic of 4096.
SIZES = [
    (512, 60, 1.02), (1024, 30, 1.02), (2048, 15, 1.02), (3000, 9, 1.02), (4001, 9, 0.95), (4096, 9, 0.95),
    (4300, 9, 0.95), (6000, 3, 1.02), (8001, 3, 0.82), (8192, 3, 0.82), (8832, 3, 0.82),
]  # fmt: skip
FRESH_ROUNDS = 7


def sizes(settings: BenchSettings) -> Iterator[Row]:
    """gpucc.matmul with its defaults, as float64 matrices grow"""
    for n, rounds, bound in [(1024, 3, 1.02), (4096, 1, 0.95)] if settings.quick else SIZES:
        yield _race(settings, f"N = {n}", operands(n), rounds, bound)


def kinds(settings: BenchSettings) -> Iterator[Row]:
    """gpucc.matmul with its defaults, on other types and operands"""
    n, rounds = (1024, 1) if settings.quick else (4096, 3)
    large = 2 * n
    yield _race(settings, f"float32, N = {large}", operands(large, dtype="float32"), rounds, 0.90)
    for size, turns, bound in (n // 4, 15, 1.02), (n - 95, rounds, 0.80), (n, rounds, 0.80):
        a, b = (real + 1j * other for real, other in zip(operands(size), operands(size, seed=1), strict=True))
        yield _race(settings, f"complex128, N = {size}", (a, b), turns, bound)
    a, b = operands(n)
    for case, pair in ("ReLU × Gaussian", (np.maximum(a, 0), b)), ("triangular", (np.tril(a), np.tril(b))):
        yield _race(settings, f"{case}, N = {n}", pair, 2 * rounds + 1, 1.02)
    a, b = operands(large)
    yield _race(settings, f"x @ x.T, N = {large}", (a, a.T), rounds, 1.02)
    with gpucc.Engine([gpucc.Worker("cpu")], verify=True) as engine:
        yield _race(settings, f"verify=True, N = {large}", (a, b), rounds, 0.85, engine=engine)


def once(settings: BenchSettings) -> Iterator[Row]:
    """The only product of a fresh process, float64"""
    for n in [1024] if settings.quick else [2048, 4096]:
        settings.progress(f"N = {n}")
        timings, peaks = {"gpucc": Timed("ours"), "numpy": Timed(NUMPY)}, []
        for turn in range(1 if settings.quick else FRESH_ROUNDS):
            for library in list(timings)[:: -1 if turn % 2 else 1]:
                seconds, peak, error = memory.first_product(library, n)
                timings[library].seconds.append(seconds)
                timings[library].record_error(error)
                peaks += [peak] * (library == "gpucc")
        yield Row.compare(f"time, N = {n}", *timings.values(), target=settings.target(at_most(1.02)))
    case, arrays = f"peak memory beyond A, B and C, N = {n}", 3 * 8 * n**2 / memory.MIB
    worst, target = timings["gpucc"].error, settings.target(at_most(1))
    yield Row(case, max(peaks) - arrays / 3, "MiB", arrays, "A + B + C", error=worst, target=target)


def _race(settings: BenchSettings, case: str, pair: Pair, rounds: int, bound: float, **options: Any) -> Row:
    settings.progress(case)
    contenders = {"ours": partial(gpucc.matmul, *pair, **options), NUMPY: partial(np.matmul, *pair)}
    # A long product's warm-up would cost more than it tells.
    timings = interleave(contenders, rounds=rounds, check=checker(*pair), warmups=int(rounds > 3), rest=REST)
    return Row.compare(case, *timings.values(), target=settings.target(at_most(bound)))
