"""From array operations to kernel launches: orientation, vector width, tables and grids.

Nothing here knows of CuPy, streams or events, so the tests drive it on NumPy arrays too.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import FROM_EACH_LINE, Array, Buffer, Doubles, Scales, Survey
from gpucc.devices.cuda.program import GROUP_SIZES, NARROW, instance, typed

Sizes = tuple[int, ...]  # a shape or strides. What follows from those alone is cached

THREADS = 128  # kThreads in common.cuh

_NORMS = np.dtype(np.complex128)  # a 2-norm and a 1-norm, side by side
_BYTE, _FLOAT64 = np.dtype(np.uint8), np.dtype(np.float64)
_REAL = {char: np.dtype(char.lower()) for char in "fdFD"}
_HAS_REPEATS, _HAS_FRACTIONS = 1, 2  # as in survey.cu
# All of these are guessed, and so is THREADS.
_SCAN_THREADS = 1 << 17  # enough loads in flight to saturate any card's memory
_SCAN_SHORTEST = 64  # packs for each thread; with fewer, partial norms would add over a tenth to the traffic
_SCAN_LONGEST = 4096  # packs for each thread, which bounds the rounding error of its sum
_SCAN_NEIGHBOURS = 8  # threads along a row, so that together they read whole sectors
_RESIDUAL_TERMS, _RESIDUAL_SLICES = 256, 32  # terms for each thread, until a sum has so many threads

_form, _strided = attrgetter("shape", "dtype"), attrgetter("shape", "strides", "dtype")
_is_dense = attrgetter("flags.c_contiguous")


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
    return _runs_down(x.shape, x.strides)


@lru_cache(maxsize=1024)
def _runs_down(shape: Sizes, strides: Sizes) -> bool:
    return shape[1] > 1 and (shape[2] == 1 or 0 < abs(strides[1]) < abs(strides[2]))


def _flipped(sizes: Sizes) -> Sizes:
    return sizes[0], sizes[2], sizes[1]


def norms(on: Launcher, x: Array, axis: int) -> Array:
    """The norms along ``axis`` of a non-empty ``x``, as ``(batch, 1, lines)``, for ``read_norms``."""
    dtype = x.dtype
    for name, blocks, layout, shape in _scan_passes(*_strided(x), on.address(x) % 16, axis):
        partial = on.empty(shape, _NORMS)
        on.launch(dtype, name, blocks, x, layout, shape[1], partial)
        x = partial
    return x


@lru_cache(maxsize=256)
def _scan_passes(
    shape: Sizes, strides: Sizes, dtype: np.dtype[Any], offset: int, axis: int
) -> Sequence[tuple[str, int, NDArray[Any], Sizes]]:
    """Each pass's kernel, grid, layout of its input, and shape of its output."""
    if _runs_down(shape, strides):
        shape, strides, axis = _flipped(shape), _flipped(strides), 3 - axis
    elements = _pack_length(shape, strides, dtype, offset)
    name, passes = instance("row_norms" if axis == 2 else "column_norms", dtype, bool(elements)), []
    while True:
        batch, rows, columns = shape
        packs = columns // (elements or 1)
        lines, length = (rows, packs) if axis == 2 else (packs, rows)
        slices = min(_ceil(_SCAN_THREADS, batch * lines), _ceil(length, _SCAN_SHORTEST))
        slices = max(slices, _ceil(length, _SCAN_LONGEST))
        if axis == 2 and length >= _SCAN_SHORTEST:
            slices = _ceil(slices, _SCAN_NEIGHBOURS) * _SCAN_NEIGHBOURS
        layout, shape = _layout(shape, strides, dtype), (batch, slices, shape[3 - axis])
        passes.append((name, math.ceil(batch * lines * slices / THREADS), layout, shape))
        if slices == 1:
            return passes
        strides = slices * shape[2] * _NORMS.itemsize, shape[2] * _NORMS.itemsize, _NORMS.itemsize
        dtype, axis, elements, name = _NORMS, 1, 0, typed("merge_norms", "d")


def read_norms(found: NDArray[Any], dtype: np.dtype[Any]) -> tuple[Doubles, Doubles]:
    """The 2-norms and lower bounds on the 1-norms, from a host copy of what ``norms`` gave for ``dtype``."""
    return found[:, 0].real.copy(), found[:, 0].imag * _shrinking(dtype)


@lru_cache
def _shrinking(dtype: np.dtype[Any]) -> float:
    # Allow for the worst rounding of a thread's two sums, so that their ratio is never too large.
    shrink = 1 - 4 * _SCAN_LONGEST * float(np.finfo(dtype).eps)
    # The parts of a complex number add up to at most √2 times its size.
    return shrink / math.sqrt(2 if dtype.kind == "c" else 1)


def line_scales(
    on: Launcher, found: Array, batch: int, dtype: np.dtype[Any], safe: tuple[float, float]
) -> tuple[Array, Array]:
    """A ``Scan``'s two. ``found`` is what ``norms`` gave, for the whole batch or for a broadcast matrix."""
    shape, real = (batch, found.shape[2]), _REAL[dtype.char]
    down, up = on.empty(shape, real), on.empty(shape, real)
    exponents = math.frexp(safe[0])[1] - 1, math.frexp(safe[1])[1] - 1
    name, blocks = typed("line_scales", real.char), math.ceil(down.size / THREADS)
    on.launch(dtype, name, blocks, found, found.size, *exponents, down.size, down, up)
    return down, up


def survey(on: Launcher, x: Array, places: Sequence[slice], closeness: float) -> Array:
    """For ``read_survey``: what each row of a non-empty ``x`` holds at one or two sets of ``places``."""
    (batch, rows, columns), numbers = x.shape, [0] * 6
    for at, sample in enumerate(places):
        chosen = range(columns)[sample]
        numbers[3 * at : 3 * at + 3] = chosen.start, chosen.step, len(chosen)
    if len(numbers) > 6 or max(numbers[2::3]) > FROM_EACH_LINE:
        raise ValueError(f"a survey takes two samples of {FROM_EACH_LINE} entries at most, and not {places}")
    findings = on.empty((batch, len(places), rows), _BYTE)
    name, samples = typed("survey", x.dtype.char), _by_value(struct.pack("6qd", *numbers, closeness))
    on.launch(
        x.dtype,
        name,
        math.ceil(findings.size / THREADS),
        x,
        _layout(*_strided(x)),
        samples,
        len(places),
        findings,
    )
    return findings


def read_survey(findings: NDArray[Any]) -> Survey:
    found = int(np.bitwise_or.reduce(findings, axis=None))
    return Survey(bool(found & _HAS_REPEATS), bool(found & _HAS_FRACTIONS))


def encode(
    on: TableLauncher, x: Array, scales: Scales, coefficients: Doubles, block: Sequence[int] = ()
) -> list[Array]:
    """See ``Lane.encode``. Shards take the orientation of ``x``, so reads and writes both coalesce."""
    if _runs_down(x.shape, x.strides):
        shards = encode(on, flip(x), Scales(scales.columns, scales.rows), flip(coefficients), block[::-1])
        return list(map(flip, shards))
    (batch, rows, columns), (points, down, across), dtype = x.shape, coefficients.shape, x.dtype
    shape = batch, *(block or (-(-rows // down), -(-columns // across)))
    # One allocation each, so that a shard is freed as soon as its own task is done.
    shards = [on.empty(shape, dtype) for _ in range(points)]
    if points and x.size:
        used = np.logical_or.reduce(coefficients)
        corners = np.array(used.nonzero()).T * shape[1:]
        _combine(on, "encode", x, scales, coefficients[:, used], corners, shards)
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
    corners, inside = _corners(tuple(tiles), results[0].shape[1:], out.shape[1:])
    if len(corners) and results[0].size:
        if not all(map(_is_dense, results)):
            results = [r if _is_dense(r) else dense_copy(on, r) for r in results]
        _combine(on, "decode", out, scales, weights[inside], corners, results)


@lru_cache(maxsize=64)
def _corners(tiles: tuple[tuple[int, int], ...], tile: Sizes, whole: Sizes) -> tuple[Any, Any]:
    """Where the tiles begin that lie inside the whole, and which those are."""
    corners = np.array(tiles, np.int64).reshape(-1, 2) * tile
    inside = (corners < whole).all(axis=1)
    return corners[inside], inside


def copy(on: Launcher, source: Array, out: Array) -> None:
    """Copy between windows of one shape that do not overlap."""
    if source.shape != out.shape or source.dtype != out.dtype:
        raise ValueError(f"cannot copy {source.dtype} {source.shape} to {out.dtype} {out.shape}")
    if not out.size or out.dtype.char in NARROW:
        convert(on, source, out)
        return
    if runs_down(out):
        source, out = flip(source), flip(out)
    elements = min(_pack_length(*_strided(x), on.address(x) % 16) for x in (source, out))
    name = instance("copy_window", out.dtype, bool(elements))
    blocks = math.ceil(out.size // (elements or 1) / THREADS)
    on.launch(out.dtype, name, blocks, source, _layout(*_strided(source)), out, _layout(*_strided(out)))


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
    on.launch(
        owner,
        name,
        math.ceil(out.size / THREADS),
        source,
        _layout(*_strided(source)),
        out,
        _layout(*_strided(out)),
    )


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
        name, blocks = typed("accumulate", total.dtype.char), math.ceil(total.size / THREADS)
        on.launch(
            total.dtype, name, blocks, source, _layout(*_strided(source)), total, _layout(*_strided(total))
        )


def residuals(
    on: TableLauncher, a: Array, b: Array, c: Array, entries: Sequence[NDArray[np.intp]], *, squares: bool
) -> Array:
    """Shares of ``a @ b - c`` at some items, rows and columns, as ``(items, slices, rows, columns, 2)``.

    The two are its real and imaginary parts. With ``squares``, those of the row's and column's norms follow.
    """
    (batch, m, k), n = a.shape, b.shape[2]
    if (b.shape, c.shape, b.dtype) != ((batch, k, n), (batch, m, n), a.dtype):
        raise ValueError(f"{c.shape} is no product of {a.dtype} {a.shape} and {b.dtype} {b.shape}")
    entries = [np.asarray(x, np.int64) for x in entries]
    for lines, size in zip(entries, c.shape, strict=True):
        if np.maximum.reduce(lines.view(np.uint64)) >= size:  # or negative
            raise ValueError(f"some of the entries lie outside {c.shape}")
    items, rows, columns = map(len, entries)
    counts = (
        items,
        max(1, min(math.ceil(k / _RESIDUAL_TERMS), _RESIDUAL_SLICES)),
        rows,
        columns,
        2 + 2 * squares,
    )
    shares = on.empty(counts, _FLOAT64)
    name, blocks = typed("residuals", a.dtype.char, c.dtype.char), math.ceil(math.prod(counts[:4]) / THREADS)
    tables = on.tables(*entries)
    on.launch(
        a.dtype,
        name,
        blocks,
        a,
        _layout(*_strided(a)),
        b,
        _layout(*_strided(b)),
        c,
        _layout(*_strided(c)),
        *counts,
        *tables,
        shares,
    )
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
    (batch, height, width), (outputs, terms), dtype = blocks[0].shape, weights.shape, whole.dtype
    # A kernel checks nothing, and one stray access ruins the process's CUDA context.
    if set(map(_form, blocks)) != {((len(whole), height, width), dtype)}:
        raise ValueError(f"{kernel}: blocks must all be {dtype} {(len(whole), height, width)}")
    if len(blocks) != (outputs if kernel == "encode" else terms):
        raise ValueError(f"{kernel}: weights of shape {weights.shape} do not fit {len(blocks)} blocks")

    real, size = _REAL[dtype.char], GROUP_SIZES[0] if outputs <= GROUP_SIZES[0] else GROUP_SIZES[1]
    groups = math.ceil(outputs / size)
    padded = np.zeros((groups * size, terms), real)
    padded[:outputs] = weights
    addresses = list(map(on.address, blocks))
    tables = on.tables(
        None if scales.rows is None else _factors(scales.rows, whole.shape[:2], real),
        None if scales.columns is None else _factors(scales.columns, whole.shape[::2], real),
        padded.reshape(groups, size, terms).mT,
        corners.astype(np.int64, copy=False),
        np.array(addresses, np.uint64),
    )
    offset = math.gcd(16, on.address(whole), width * dtype.itemsize, *addresses) % 16
    elements = _pack_length(*_strided(whole), offset)
    grid = groups * math.ceil(batch * height * width // (elements or 1) / THREADS)
    name = instance(kernel, dtype, bool(elements), size)
    on.launch(dtype, name, grid, whole, _layout(*_strided(whole)), height, width, terms, outputs, *tables)


def _factors(scales: Buffer | Doubles, shape: tuple[int, int], real: np.dtype[Any]) -> Array:
    if isinstance(scales, np.ndarray):
        return (scales if scales.shape == shape else np.broadcast_to(scales, shape)).astype(real, copy=False)
    if (found := _form(scales.array)) != (shape, real):
        raise ValueError(f"scales on the device must be {real} {shape}, not {found[1]} {found[0]}")
    return scales.array


@lru_cache(maxsize=1024)
def _pack_length(shape: Sizes, strides: Sizes, dtype: np.dtype[Any], address: int) -> int:
    """The elements in 16 bytes, if every row is a whole number of such aligned packs; else 0."""
    (batch, rows, columns), size = shape, dtype.itemsize
    steps = (strides[0] if batch > 1 else 0) | (strides[1] if rows > 1 else 0)
    return 16 // size if strides[2] == size and (address | steps | columns * size) % 16 == 0 else 0


def _itemsize(x: Array) -> int:
    return x.itemsize


@lru_cache(maxsize=1024)
def _layout(shape: Sizes, strides: Sizes, dtype: np.dtype[Any]) -> NDArray[Any]:
    real = dtype.itemsize // 2 if dtype.kind == "c" else dtype.itemsize
    return _by_value(struct.pack("6q", *shape, *(stride // real for stride in strides)))


def _by_value(packed: bytes) -> NDArray[Any]:
    """A structure as a kernel's argument. With named fields, NumPy would describe them at every launch."""
    return np.frombuffer(packed, f"V{len(packed)}")


def _ceil(a: int, b: int) -> int:
    return -(-a // b)
