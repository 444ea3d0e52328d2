"""What ``gpucc.check`` costs, beside the product that it checks."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import gpucc
from gpucc.benchmark.healthy import NUMPY
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import Check, checker, interleave, operands
from gpucc.errors import AccuracyError

# Errors that must be found, as shares of a typical entry.
PLANTED = {"float64": 1e-9, "float32": 1e-2, "complex64": 1e-2}


def check(settings: BenchSettings) -> Iterator[Row]:
    """gpucc.check beside the product itself"""
    n = 1024 if settings.quick else 4096
    for name, share in PLANTED.items():
        settings.progress(name)
        a, b = operands(n, dtype=name)
        c = a @ b
        contenders = {"ours": partial(gpucc.check, a, b, c), NUMPY: partial(np.matmul, a, b)}
        timings = interleave(contenders, rounds=5, check=partial(_error, checker(a, b)))
        place = len(c) // 3, len(c) // 2
        c[place] += share * len(b) ** 0.5
        if [entry.index for entry in gpucc.check(a, b, c).wrong] != [place]:
            raise AccuracyError(f"check missed an error of {share:g} of a typical entry in {name}")
        yield Row.compare(f"{name}, N = {n}", *timings.values(), target=settings.target(at_most(0.05)))


def _error(of_product: Check, answer: Any) -> float:
    if isinstance(answer, np.ndarray):
        return of_product(answer)
    if not answer:
        raise AccuracyError(f"check raised a false alarm:\n{answer}")
    return 0.0
