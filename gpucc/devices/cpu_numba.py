"""From arrays to calls of the Numba kernels. Every array's last axis is contiguous."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from gpucc.devices import cpu_kernels
from gpucc.devices.base import Doubles, Scales
from gpucc.devices.cpu_threads import in_parallel
from gpucc.devices.cpu_vectors import LINE

# Measured, in the benchmark's scaling: a chunk of one source, those of all, which should fit in the
# second-level cache, and so much output that it had better go past the cache.
_CHUNK_BYTES, _CACHED_BYTES, _STREAMED_BYTES = 16 << 10, 256 << 10, 4 << 20


def compile_for(dtype: np.dtype[Any]) -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    x, part = np.ones((2, 1, 1, 1), dtype)
    scan(x, True)
    for kernel in encode, decode:
        kernel(x, Scales(), np.zeros((1, 2), np.intp), np.ones((1, 1)), [part])


def scan(x: NDArray[Any], along_rows: bool) -> Doubles:
    """For each row or each column, the sums of the squares and of the sizes of its real numbers."""
    real, pair = _real(x.dtype)
    batch, rows, columns = x.shape
    parts: list[Doubles] = []

    def run(lo: int, hi: int) -> None:
        sums = np.zeros((2, batch, rows if along_rows else columns * pair))
        cpu_kernels.scan(np.empty(0, real), _layout(x), along_rows, sums, lo, hi)
        parts.append(sums)

    in_parallel(run, batch * rows, x.nbytes)
    with np.errstate(over="ignore"):
        return sum(parts[1:], parts[0]).reshape(2, batch, -1, 1 if along_rows else pair).sum(axis=3)


def _real(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], int]:
    """The real type that the kernels see, and how many of it make one entry."""
    return np.dtype(dtype.char.lower()), 2 if dtype.kind == "c" else 1


def _layout(x: NDArray[Any]) -> NDArray[np.int64]:
    return np.array([x.ctypes.data, *x.strides[:2], x.shape[1], x.shape[2] * _real(x.dtype)[1]], np.int64)


def _mix(
    kernel: Callable[..., None],
    whole: NDArray[Any],
    scales: Scales,
    blocks: NDArray[np.intp],
    weights: Doubles,
    parts: Sequence[NDArray[Any]],
) -> None:
    """Run a kernel that maps between some blocks of ``whole`` and the dense arrays ``parts``."""
    real, pair = _real(whole.dtype)
    batch, height, width = parts[0].shape
    rows, columns = np.ones((batch, whole.shape[1]), real), np.ones((batch, whole.shape[2], pair), real)
    if scales.rows is not None:
        rows[:] = scales.rows
    if scales.columns is not None:
        columns[:] = scales.columns[:, :, None]
    arguments = (
        _layout(whole),
        rows,
        columns.reshape(batch, -1),
        np.ascontiguousarray(blocks * (height, width * pair), np.int64),
        height,
        width * pair,
        np.array(weights, real, order="C"),
        np.array([part.ctypes.data for part in parts], np.int64),
        max(64, min(_CHUNK_BYTES, _CACHED_BYTES // max(1, weights.shape[1])) // real.itemsize // 16 * 16),
        weights.shape[0] * parts[0].nbytes >= _STREAMED_BYTES,
    )

    def run(lo: int, hi: int, owners: object = (whole, parts)) -> None:
        # The kernel has addresses alone. ``owners`` keeps their memory if Ctrl-C unwinds the caller.
        kernel(*arguments, lo * unit, min(hi * unit, size))

    size, unit = batch * height * width * pair, LINE // real.itemsize  # so that each part begins on a line
    in_parallel(run, -(-size // unit), parts[0].nbytes * sum(weights.shape))


encode = partial(_mix, cpu_kernels.encode)
decode = partial(_mix, cpu_kernels.decode)
