"""How fast one core of the host multiplies and adds. Each is measured once, in a few milliseconds."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gpucc import blas
from gpucc.blas import use_threads

PROBE_BYTES = 48 << 20  # guessed: more than most caches hold
_SIDE = 320  # guessed: BLAS is near its peak from here on


@cache
def product_rate(dtype: np.dtype[Any]) -> float:
    """Operations a second, in the real type of ``dtype``."""
    a, b, c = np.ones((3, _SIDE, _SIDE), dtype.char.lower())
    with use_threads(1):
        return 2 * _SIDE**3 / _least_time(lambda: blas.matmul(a, b, c), 3)


@cache
def sum_bandwidth() -> float:
    """Bytes read or written a second."""
    a, b, c = np.ones((3, PROBE_BYTES // 24))
    return PROBE_BYTES / _least_time(lambda: np.add(a, b, c), 2)


def _least_time(call: Callable[[], object], tries: int) -> float:
    seconds = []
    for _ in range(tries):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
