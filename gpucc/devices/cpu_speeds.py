"""How fast the host multiplies, and reads its memory. Each is measured once, in a few milliseconds."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.blas import use_threads
from gpucc.devices.cpu_threads import in_parallel

_PROBED_BYTES = 256 << 20  # guessed: more than the caches that a few threads have
_SIDE = 320  # guessed: BLAS is near its peak from here on

_bandwidths: dict[tuple[int, int], float] = {}


@cache
def product_rate(dtype: np.dtype[Any]) -> float:
    """Operations a second on one core, in the real type of ``dtype``."""
    a, b, c = np.ones((3, _SIDE, _SIDE), dtype.char.lower())
    with use_threads(1):
        return 2 * _SIDE**3 / _least_time(lambda: blas.matmul(a, b, c), 5)


def bandwidth(operands: Sequence[NDArray[Any]], threads: int) -> float | None:
    """Bytes a second that so many threads read of matrices this large; None if their lines are strided.

    Memory of the probe's own would first have to be paged in, and a little of it would lie in the cache.
    """
    pieces = []
    for x in operands:
        x = x if x.strides[1] == x.itemsize else x.T
        if x.strides[1] == x.itemsize and x.strides[0]:
            pieces.append(x[: max(1, _PROBED_BYTES // len(operands) // x[0].nbytes)].view(np.uint8))
    if not (nbytes := sum(piece.nbytes for piece in pieces)):
        return None

    def read(lo: int, hi: int) -> None:
        for piece in pieces:
            piece[len(piece) * lo // threads : len(piece) * hi // threads].max(initial=0)

    if (key := (nbytes.bit_length(), threads)) not in _bandwidths:
        _bandwidths[key] = nbytes / _least_time(lambda: in_parallel(read, threads, nbytes, threads), 3)
    return _bandwidths[key]


def _least_time(call: Callable[[], object], tries: int) -> float:
    seconds = []
    for _ in range(tries):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
