"""From array operations to kernel launches: orientation, vector width, tables and grids.

Nothing here knows of CuPy, streams or events, so the tests drive it on NumPy arrays too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Doubles, Scales
from gpucc.devices.cuda.program import GROUP_SIZES, NARROW, instance, typed

THREADS = 128  # kThreads in common.cuh

_NORMS = np.dtype(np.complex128)  # a 2-norm and a 1-norm, side by side
_LAYOUT = np.dtype(
    [(name, np.int64) for name in ("batch", "rows", "columns", "batch_stride", "row_stride", "column_stride")]
)
# All of these are guessed, and so is THREADS.
_SCAN_THREADS = 1 << 17  # enough loads in flight to saturate any card's memory
_SCAN_SHORTEST = 64  # packs for each thread; with fewer, partial norms would add over a tenth to the traffic
_SCAN_LONGEST = 4096  # packs for each thread, which bounds the rounding error of its sum
_SCAN_NEIGHBOURS = 8  # threads along a row, so that together they read whole sectors
_RESIDUAL_TERMS, _RESIDUAL_SLICES = 256, 32  # terms for each thread, until a sum has so many threads


class Launcher(Protocol):
    """Where kernels run. It keeps what it allocates alive until they are done."""

    def address(self, array: Array) -> int: ...

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """A new row-major array, aligned to at least 16 bytes."""

    def launch(self, dtype: np.dtype[Any], name: str, blocks: int, *arguments: Any) -> None:
        """Run one of ``instances(dtype)`` on a 1-D grid, whose limit of 2³¹ blocks no memory can reach."""


class TableLauncher(Launcher, Protocol):
    def tables(self, *tables: Array | None) -> list[Any]:
        """Kernel arguments that point to row-major device copies of host arrays, aligned to 16 bytes.

        Anything else is passed on as it is.
        """


def flip(x: Array) -> Array:
    return x.transpose(0, 2, 1)


def runs_down(x: Array) -> bool:
    """Whether neighbours in memory lie along columns, so that a kernel should work on the transpose."""
    _, rows, columns = x.shape
    return rows > 1 and (columns == 1 or 0 < abs(x.strides[1]) < abs(x.strides[2]))


def norms(on: Launcher, x: Array, axis: int) -> Array:
    """The norms along ``axis`` of a non-empty ``x``, as ``(batch, 1, lines)``, for ``read_norms``."""
    dtype = x.dtype
    if runs_down(x):
        x, axis = flip(x), 3 - axis
    vector = _allows_vectors(on, x)
    name = instance("row_norms" if axis == 2 else "column_norms", dtype, vector)
    while True:
        batch, rows, columns = x.shape
        packs = columns // _elements(x, vector)
        lines, length = (rows, packs) if axis == 2 else (packs, rows)
        slices = min(_ceil(_SCAN_THREADS, batch * lines), _ceil(length, _SCAN_SHORTEST))
        slices = max(slices, _ceil(length, _SCAN_LONGEST))
        if axis == 2 and length >= _SCAN_SHORTEST:
            slices = _ceil(slices, _SCAN_NEIGHBOURS) * _SCAN_NEIGHBOURS
        partial = on.empty((batch, slices, x.shape[3 - axis]), _NORMS)
        on.launch(dtype, name, _ceil(batch * lines * slices, THREADS), x, _layout(x), slices, partial)
        if slices == 1:
            return partial
        x, axis, vector, name = partial, 1, False, typed("merge_norms", "d")


def read_norms(found: NDArray[Any], dtype: np.dtype[Any]) -> tuple[Doubles, Doubles]:
    """The 2-norms and lower bounds on the 1-norms, from a host copy of what ``norms`` gave for ``dtype``."""
    # Allow for the worst rounding of a thread's two sums, so that their ratio is never too large.
    shrink = 1 - 4 * _SCAN_LONGEST * float(np.finfo(dtype).eps)
    # The parts of a complex number add up to at most √2 times its size.
    return found[:, 0].real.copy(), found[:, 0].imag * (shrink / math.sqrt(2 if dtype.kind == "c" else 1))


def line_scales(
    on: Launcher, found: Array, batch: int, dtype: np.dtype[Any], safe: tuple[float, float]
) -> Array:
    """See ``Scan.down``. ``found`` is what ``norms`` gave, for the whole batch or for a broadcast matrix."""
    scales = on.empty((batch, found.shape[2]), np.finfo(dtype).dtype)
    least, most = (math.frexp(bound)[1] - 1 for bound in safe)
    name, blocks = typed("line_scales", scales.dtype.char), _ceil(scales.size, THREADS)
    on.launch(dtype, name, blocks, found, found.size, least, most, scales.size, scales)
    return scales


def encode(on: TableLauncher, x: Array, scales: Scales, coefficients: Doubles) -> list[Array]:
    """See ``Lane.encode``. Shards take the orientation of ``x``, so reads and writes both coalesce."""
    if runs_down(x):
        shards = encode(on, flip(x), Scales(scales.columns, scales.rows), flip(coefficients))
        return [flip(shard) for shard in shards]
    batch, rows, columns = x.shape
    points, down, across = coefficients.shape
    height, width = _ceil(rows, down), _ceil(columns, across)
    # One allocation each, so that a shard is freed as soon as its own task is done.
    shards = [on.empty((batch, height, width), x.dtype) for _ in range(points)]
    if points and x.size:
        i, j = np.nonzero(coefficients.any(axis=0))
        corners = np.stack([i * height, j * width], axis=1)
        _combine(on, "encode", x, scales, coefficients[:, i, j], corners, shards)
    return shards


def decode(
    on: TableLauncher,
    results: Sequence[Array],
    weights: Doubles,
    tiles: Sequence[tuple[int, int]],
    scales: Scales,
    out: Array,
) -> None:
    """See ``Lane.decode``."""
    corners = np.array(tiles, np.int64).reshape(-1, 2) * results[0].shape[1:]
    inside = (corners < out.shape[1:]).all(axis=1)
    if inside.any() and results[0].size:
        blocks = [r if r.flags.c_contiguous else dense_copy(on, r) for r in results]
        _combine(on, "decode", out, scales, weights[inside], corners[inside], blocks)


def copy(on: Launcher, source: Array, out: Array) -> None:
    """Copy between windows of one shape that do not overlap."""
    if source.shape != out.shape or source.dtype != out.dtype:
        raise ValueError(f"cannot copy {source.dtype} {source.shape} to {out.dtype} {out.shape}")
    if not out.size or out.dtype.char in NARROW:
        convert(on, source, out)
        return
    if runs_down(out):
        source, out = flip(source), flip(out)
    vector = _allows_vectors(on, source) and _allows_vectors(on, out)
    name = instance("copy_window", out.dtype, vector)
    blocks = _ceil(out.size // _elements(out, vector), THREADS)
    on.launch(out.dtype, name, blocks, source, _layout(source), out, _layout(out))


def dense_copy(on: Launcher, x: Array) -> Array:
    """A row-major copy."""
    out = on.empty(x.shape, x.dtype)
    copy(on, x, out)
    return out


def convert(on: Launcher, source: Array, out: Array) -> None:
    """Cast into a window that is no smaller, padding with zeros. ``instances`` has the pairs of types."""
    if len(source) != len(out):
        raise ValueError(f"cannot convert a stack of {len(source)} into one of {len(out)}")
    if not out.size:
        return
    if runs_down(out):
        source, out = flip(source), flip(out)
    # The kernel is compiled with those of the narrower type, and int32 is only ever the product of int8.
    owner = np.dtype(np.int8) if source.dtype == np.int32 else min(source, out, key=_itemsize).dtype
    name = typed("convert", source.dtype.char, out.dtype.char)
    on.launch(owner, name, _ceil(out.size, THREADS), source, _layout(source), out, _layout(out))


def converted(on: Launcher, x: Array, dtype: np.dtype[Any]) -> Array:
    """A dense copy in another type. It takes the orientation of ``x``, so reads and writes both coalesce."""
    if runs_down(x) and x.shape[2] > 1:
        return flip(converted(on, flip(x), dtype))
    out = on.empty(x.shape, dtype)
    convert(on, x, out)
    return out


def accumulate(on: Launcher, source: Array, total: Array) -> None:
    """``total += source`` in single precision."""
    if source.shape != total.shape or source.dtype != total.dtype:
        raise ValueError(f"cannot add {source.dtype} {source.shape} to {total.dtype} {total.shape}")
    if total.size:
        name, blocks = typed("accumulate", total.dtype.char), _ceil(total.size, THREADS)
        on.launch(total.dtype, name, blocks, source, _layout(source), total, _layout(total))


def residuals(
    on: TableLauncher, a: Array, b: Array, c: Array, entries: Sequence[NDArray[np.intp]], *, squares: bool
) -> Array:
    """Shares of ``a @ b - c`` at some items, rows and columns, as ``(items, slices, rows, columns, 2)``.

    The two are its real and imaginary parts. With ``squares``, those of the row's and column's norms follow.
    """
    (batch, m, k), n = a.shape, b.shape[2]
    if (b.shape, c.shape, b.dtype) != ((batch, k, n), (batch, m, n), a.dtype):
        raise ValueError(f"{c.shape} is no product of {a.dtype} {a.shape} and {b.dtype} {b.shape}")
    if not all(0 <= x.min() <= x.max() < size for x, size in zip(entries, c.shape, strict=True)):
        raise ValueError(f"some of the entries lie outside {c.shape}")
    items, rows, columns = map(len, entries)
    counts = items, max(1, min(_ceil(k, _RESIDUAL_TERMS), _RESIDUAL_SLICES)), rows, columns, 2 + 2 * squares
    shares = on.empty(counts, np.dtype(np.float64))
    name, blocks = typed("residuals", a.dtype.char, c.dtype.char), _ceil(math.prod(counts[:4]), THREADS)
    tables = on.tables(*(x.astype(np.int64, copy=False) for x in entries))
    on.launch(a.dtype, name, blocks, a, _layout(a), b, _layout(b), c, _layout(c), *counts, *tables, shares)
    return shares


def _combine(
    on: TableLauncher,
    kernel: str,
    whole: Array,
    scales: Scales,
    weights: Doubles,
    corners: NDArray[Any],
    blocks: Sequence[Array],
) -> None:
    """Launch encode or decode, which mirror each other: ``weights`` is (outputs, terms) in both."""
    batch, height, width = shape = blocks[0].shape
    outputs, terms = weights.shape
    # A kernel checks nothing, and one stray access ruins the process's CUDA context.
    if batch != whole.shape[0] or any(b.shape != shape or b.dtype != whole.dtype for b in blocks):
        raise ValueError(f"{kernel}: blocks must all be {whole.dtype} {(whole.shape[0], height, width)}")
    if len(blocks) != (outputs if kernel == "encode" else terms):
        raise ValueError(f"{kernel}: weights of shape {weights.shape} do not fit {len(blocks)} blocks")

    real = np.finfo(whole.dtype).dtype
    size = next((size for size in GROUP_SIZES if outputs <= size), GROUP_SIZES[-1])
    groups = _ceil(outputs, size)
    padded = np.zeros((groups * size, terms), real)
    padded[:outputs] = weights
    addresses = np.array([on.address(block) for block in blocks], np.uint64)
    factors = [_factors(x, (batch, lines), real) for x, lines in zip(scales, whole.shape[1:], strict=True)]
    tables = on.tables(
        *factors,
        flip(padded.reshape(groups, size, terms)),
        corners.astype(np.int64, copy=False),
        addresses,
    )
    vector = _allows_vectors(on, whole) and width * whole.itemsize % 16 == 0 and not (addresses % 16).any()
    grid = groups * _ceil(batch * height * width // _elements(whole, vector), THREADS)
    name = instance(kernel, whole.dtype, vector, size)
    on.launch(whole.dtype, name, grid, whole, _layout(whole), height, width, terms, outputs, *tables)


def _factors(scales: Array | None, shape: tuple[int, int], real: np.dtype[Any]) -> Array | None:
    if scales is None:
        return None
    if not isinstance(scales, np.ndarray):
        if (scales.shape, scales.dtype) != (shape, real):
            raise ValueError(
                f"scales on the device must be {real} {shape}, not {scales.dtype} {scales.shape}"
            )
        return scales
    return (scales if scales.shape == shape else np.broadcast_to(scales, shape)).astype(real, copy=False)


def _allows_vectors(on: Launcher, x: Array) -> bool:
    """Whether every row is a whole number of aligned 16-byte packs."""
    batch, rows, columns = x.shape
    steps = (x.strides[0] if batch > 1 else 0) | (x.strides[1] if rows > 1 else 0)
    return x.strides[2] == x.itemsize and (on.address(x) | steps | columns * x.itemsize) % 16 == 0


def _elements(x: Array, vector: bool) -> int:
    return 16 // x.itemsize if vector else 1


def _itemsize(x: Array) -> int:
    return x.itemsize


def _layout(x: Array) -> NDArray[Any]:
    real = x.itemsize // 2 if x.dtype.kind == "c" else x.itemsize
    return np.array([(*x.shape, *(stride // real for stride in x.strides))], _LAYOUT)


def _ceil(a: int, b: int) -> int:
    return -(-a // b)
