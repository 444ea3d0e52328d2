"""The CPU as a device: BLAS for products, Numba kernels for the rest. Every operation is synchronous."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Buffer, Device, Floats, Lane, Scales
from gpucc.devices.cpu_memory import Pool, free_memory

_BYTES_PER_THREAD = 8 << 20  # less traffic than this does not repay starting a thread
_GIL_HELD = 500  # numpy.matmul keeps the GIL for so few results, however long their sums; numpy.dot does not


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_parallel(run: Callable[[int, int], object], size: int, nbytes: int) -> None:
    """Call ``run(lo, hi)`` on parts of ``range(size)``, in as many threads as the traffic deserves."""
    parts = 1 if nbytes < 2 * _BYTES_PER_THREAD else min(core_count(), nbytes // _BYTES_PER_THREAD, 16)
    errors: list[Exception] = []

    def part(index: int) -> None:
        try:
            run(size * index // parts, size * (index + 1) // parts)
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=part, args=(i,), name="gpucc-kernel") for i in range(1, parts)]
    for thread in threads:
        thread.start()
    part(0)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


def _is_rowwise(x: NDArray[Any]) -> bool:
    return x.shape[2] == 1 or x.strides[2] == x.itemsize


def _orient(x: NDArray[Any]) -> tuple[NDArray[Any], bool]:
    """``x`` or its transpose (flagged), whichever has a contiguous last axis; a copy if neither has."""
    if x.shape[1] > 1 and x.strides[1] == x.itemsize and (x.shape[2] == 1 or not _is_rowwise(x)):
        return x.mT, True
    return (x if _is_rowwise(x) else np.ascontiguousarray(x)), False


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
    weights: Floats,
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
        # A chunk of every source should fit in the second-level cache.
        max(64, min(8192, (256 << 10) // max(1, weights.shape[1])) // real.itemsize // 16 * 16),
    )

    def run(lo: int, hi: int, owners: object = (whole, parts)) -> None:
        # The kernel has addresses alone. ``owners`` keeps their memory if Ctrl-C unwinds the caller.
        kernel(*arguments, lo, hi)

    _in_parallel(run, batch * height * width * pair, parts[0].nbytes * sum(weights.shape))


def _careful_norms(lines: NDArray[Any]) -> Floats:
    """The norms of rows whose squares may overflow or underflow."""
    with np.errstate(all="ignore"):
        sizes = np.abs(lines).astype(np.float64, copy=False)
        largest = sizes.max(axis=1, keepdims=True)
        sizes /= np.where(largest > 0, largest, 1.0)
        return largest[:, 0] * np.sqrt(np.einsum("ij,ij->i", sizes, sizes))


class CpuLane(Lane):
    device: Cpu

    def __init__(self, device: Cpu) -> None:
        self.device = device

    def fetch(self, source: Buffer) -> Buffer:
        return source if source.device is self.device else Buffer(source.device.download(source), self.device)

    def norms(self, x: Buffer, axis: int) -> Floats:
        from gpucc.devices import cpu_kernels

        array, flipped = _orient(x.array)
        along_rows = (axis == 2) != flipped
        real, pair = _real(array.dtype)
        batch, rows, columns = array.shape
        partial: list[Floats] = []

        def scan(lo: int, hi: int) -> None:
            sums = np.zeros((batch, rows if along_rows else columns * pair))
            cpu_kernels.squares(np.empty(0, real), _layout(array), along_rows, sums, lo, hi)
            partial.append(sums)

        _in_parallel(scan, batch * rows, array.nbytes)
        with np.errstate(over="ignore"):
            sums = sum(partial[1:], partial[0]).reshape(batch, -1, 1 if along_rows else pair).sum(axis=2)
        norms = np.sqrt(sums)
        if real == np.float64 and not (sums.min() > 1e-280 and sums.max() < math.inf):
            items, lines = np.nonzero((sums <= 1e-280) | (sums == math.inf))
            by_line = array if along_rows else array.mT
            step = max(1, (1 << 20) // by_line.shape[2])
            for at in range(0, len(items), step):
                some = items[at : at + step], lines[at : at + step]
                norms[some] = _careful_norms(by_line[some])
        return norms

    def encode(self, x: Buffer, scales: Scales, coefficients: Floats) -> list[Buffer]:
        from gpucc.devices import cpu_kernels

        array, flipped = _orient(x.array)
        if flipped:
            scales, coefficients = Scales(scales.columns, scales.rows), coefficients.mT
        batch, rows, columns = array.shape
        shape = batch, -(-rows // coefficients.shape[1]), -(-columns // coefficients.shape[2])
        shards = [self.device.pool.empty(shape, array.dtype) for _ in coefficients]
        used = coefficients.any(axis=0)
        _mix(cpu_kernels.encode, array, scales, np.argwhere(used), coefficients[:, used], shards)
        return [Buffer(shard.mT if flipped else shard, self.device) for shard in shards]

    def multiply(self, a: Buffer, b: Buffer, out: Buffer | None = None) -> tuple[Buffer, Callable[[], float]]:
        if out is None:
            shape = *a.array.shape[:2], b.array.shape[2]
            out = Buffer(self.device.pool.empty(shape, a.array.dtype), self.device)
        began = time.perf_counter()
        left, right = a.array, b.array
        if (
            out.array.size <= _GIL_HELD < left.shape[2]
            and len(left) == 1
            and left.flags.forc
            and right.flags.forc
        ):
            out.array[0] = np.dot(left[0], right[0])
        else:
            np.matmul(left, right, out=out.array)
        seconds = time.perf_counter() - began
        return out, lambda: seconds

    def decode(
        self,
        results: Sequence[Buffer],
        weights: Floats,
        tiles: Sequence[tuple[int, int]],
        scales: Scales,
        out: Buffer,
    ) -> None:
        from gpucc.devices import cpu_kernels

        parts = [np.ascontiguousarray(result.array) for result in results]
        _mix(cpu_kernels.decode, out.array, scales, np.array(tiles).reshape(-1, 2), weights, parts)

    def copy(self, source: Buffer, out: Buffer) -> None:
        np.copyto(out.array, source.array)

    def wait(self, buffer: Buffer) -> None:
        return None

    def close(self) -> None:
        self.device.pool.clear()


class Cpu(Device):
    name = "cpu"
    xp = np
    depth = 1

    def __init__(self) -> None:
        self.pool = Pool()
        self._prepared: set[np.dtype[Any]] = set()

    def lane(self) -> Lane:
        return CpuLane(self)

    def prepare(self, dtype: np.dtype[Any]) -> None:
        if dtype not in self._prepared:
            # Ctrl-C reaches the main thread alone. There it would leave Numba half imported, for good.
            loader = ThreadPoolExecutor(1, "gpucc-compile")
            try:
                loader.submit(self._load_kernels, dtype).result()
            finally:
                loader.shutdown(wait=False)

    def _load_kernels(self, dtype: np.dtype[Any]) -> None:
        lane, x = self.lane(), Buffer(np.ones((1, 1, 1), dtype), self)
        lane.norms(x, 2)
        lane.decode(lane.encode(x, Scales(), np.ones((1, 1, 1))), np.ones((1, 1)), [(0, 0)], Scales(), x)
        self._prepared.add(dtype)

    def adopt(self, array: Array) -> Buffer:
        """Neither BLAS nor the kernels take two strided axes, so such an array is copied here, once."""
        oriented, flipped = _orient(array)
        return Buffer(oriented.mT if flipped else oriented, self)

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def capture(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def download(self, source: Buffer) -> NDArray[Any]:
        return source.array

    def available_memory(self) -> int:
        return free_memory() + self.pool.idle_bytes()

    def unit_roundoff(self, dtype: np.dtype[Any]) -> float:
        return 2.0**-24 if dtype.char in "fF" else 2.0**-53


CPU = Cpu()
