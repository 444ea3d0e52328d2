"""What the accuracy modes cost, on two plain CPU workers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gpucc import Engine, PolyDot
from gpucc.benchmark.healthy import NUMPY, plain_workers, race
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import operands

CODE = PolyDot(1, 4)  # every entry of its result is decoded, so all must be certified


def certifying(settings: BenchSettings) -> Iterator[Row]:
    """The componentwise promise beside the normwise one alone, with PolyDot(1, 4)"""
    n, rounds = (1024, 3) if settings.quick else (4096, 9)
    a, b = operands(n)
    rectified = np.maximum(a, 0)
    cases = [
        ("Gaussian, float64", (a, b), rounds, at_most(1.03)),
        ("ReLU × Gaussian, float64", (rectified, b), rounds, at_most(1.10)),
        ("ReLU × Gaussian, float32", (rectified.astype("f"), b.astype("f")), rounds, at_most(1.10)),
        ("triangular, float64", (np.tril(a), np.tril(b)), 3, None),
    ]
    for case, pair, turns, target in cases:
        settings.progress(case)
        engines = {
            f'accuracy="{mode}"': Engine(plain_workers(), code=CODE, redundancy=1.0, accuracy=mode)
            for mode in ("componentwise", "normwise")
        }
        timings = race(engines, pair, turns, with_numpy=False)
        yield Row.compare(f"{case}, N = {n}", *timings.values(), target=target and settings.target(target))


def structured(settings: BenchSettings) -> Iterator[Row]:
    """Structured operands with defaults, and reproducible products"""
    n, rounds = (1024, 3) if settings.quick else (4096, 5)
    a, b = operands(n)
    target = settings.target(at_most(1.10))
    cases = [
        ("triangular", (np.tril(a), np.tril(b)), "componentwise", target),
        ("1% non-zero", (a * (abs(b) > 2.576), b * (abs(a) > 2.576)), "componentwise", target),
        ("x @ x.T", (a, a.T), "componentwise", target),
        ("reproducible, Gaussian", (a, b), "reproducible", None),
        ("reproducible, x @ x.T", (a, a.T), "reproducible", None),
    ]
    for case, pair, mode, bound in cases:
        settings.progress(case)
        timings = race({"ours": Engine(plain_workers(), accuracy=mode)}, pair, rounds)
        yield Row.compare(f"{case}, N = {n}", timings["ours"], timings[NUMPY], target=bound)
