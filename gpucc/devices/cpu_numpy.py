"""The operations of ``cpu_numba`` in plain NumPy, for where Numba cannot run or be waited for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.devices.base import Doubles, Scales
from gpucc.devices.cpu_threads import in_parallel

_BLOCK, _LARGE_BLOCK = 1 << 13, 1 << 17  # guessed: entries in a temporary array


def scan(x: NDArray[Any], along_rows: bool) -> Doubles:
    (batch, rows, columns), pair = x.shape, 2 if x.dtype.kind == "c" else 1
    x, parts = x.view(x.real.dtype), {}
    step = max(1, min(max(_BLOCK, x.size >> 7), _LARGE_BLOCK) // (batch * columns * pair))
    ones = np.ones(columns * pair if along_rows else step)  # BLAS adds up faster than numpy.sum

    @blas.guarded
    def run(lo: int, hi: int) -> None:
        sums = parts[lo, hi] = np.zeros((2, batch, rows if along_rows else columns * pair))
        buffer = np.empty((batch, min(step, rows), columns * pair))
        with np.errstate(all="ignore"):
            for top in range(lo, hi, step):
                band = slice(top, min(top + step, hi))
                sizes = np.abs(x[:, band], out=buffer[:, : band.stop - top])
                if along_rows:
                    sums[:, :, band] = np.vecdot(sizes, sizes), sizes @ ones
                else:
                    sums[1] += ones[: sizes.shape[1]] @ sizes
                    sums[0] += ones[: sizes.shape[1]] @ np.square(sizes, out=sizes)

    with blas.use_threads(1):  # BLAS's own threads would go on spinning beside ours
        in_parallel(run, rows, x.nbytes)
    with np.errstate(over="ignore"):
        total = np.sum([parts[key] for key in sorted(parts)], axis=0)
        return total.reshape(2, batch, -1, 1 if along_rows else pair).sum(axis=3)


def encode(
    x: NDArray[Any],
    scales: Scales,
    blocks: NDArray[np.intp],
    weights: Doubles,
    shards: Sequence[NDArray[Any]],
) -> None:
    for shard in shards:
        shard.fill(0)
    for block, its_weights in zip(blocks, weights.T.tolist(), strict=True):
        for inside, window in _windows(x, block, shards[0].shape):
            scaled = _scaled(x[window], scales, window)
            for shard, weight in zip(shards, its_weights, strict=True):
                shard[inside] += weight * scaled


def decode(
    out: NDArray[Any],
    scales: Scales,
    tiles: NDArray[np.intp],
    weights: Doubles,
    parts: Sequence[NDArray[Any]],
) -> None:
    for tile, its_weights in zip(tiles, weights.tolist(), strict=True):
        for inside, window in _windows(out, tile, parts[0].shape):
            with np.errstate(all="ignore"):
                mixed = sum(weight * part[inside] for weight, part in zip(its_weights, parts, strict=True))
            out[window] = _scaled(mixed, scales, window)


def _bands(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(1, _BLOCK // (shape[0] * shape[2]))
    return (slice(top, min(top + step, shape[1])) for top in range(0, shape[1], step))


def _windows(whole: NDArray[Any], block: NDArray[np.intp], shape: tuple[int, ...]) -> Iterator[Any]:
    """Bands of one block without its padding: where each lies in the block, and where in ``whole``."""
    top, left = block * shape[1:]
    height, width = min(shape[1], whole.shape[1] - top), min(shape[2], whole.shape[2] - left)
    for rows in _bands((shape[0], height, width)) if height > 0 and width > 0 else ():
        yield np.s_[:, rows, :width], np.s_[:, top + rows.start : top + rows.stop, left : left + width]


def _scaled(values: Any, scales: Scales, window: tuple[slice, ...]) -> NDArray[Any]:
    rows = 1.0 if scales.rows is None else scales.rows[:, window[1], None]
    factors = np.asarray(rows * (1.0 if scales.columns is None else scales.columns[:, None, window[2]]))
    with np.errstate(all="ignore"):
        return np.where(factors != 0, values * factors.astype(values.real.dtype), 0)
