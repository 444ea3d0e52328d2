"""Block products through CuPy's cuBLAS binding.

``cupy.matmul`` would copy every window, in and out, and obey CUPY_TF32. Here windows go by leading dimension,
and products keep their full precision, which the accuracy promise relies on.
float16 and bfloat16 are added up in float32, and int8 in int32, which the planner keeps from overflowing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices.base import Array
from gpucc.devices.cuda import launches, program
from gpucc.devices.cuda.streams import CurrentStream

_INT_MAX = 2**31 - 1
# cudaDataType, by dtype.char. CuPy does not name them all.
_DATA_TYPES = {"f": 0, "d": 1, "e": 2, "b": 3, "F": 4, "D": 5, "i": 10, "E": 14}
_AS_IS, _TRANSPOSED, _DEFAULT = 0, 1, -1  # CUBLAS_OP_N, CUBLAS_OP_T and CUBLAS_GEMM_DEFAULT
_ONE_AND_ZERO = {char: np.array([1, 0], char) for char in "fdFDi"}
# cuBLAS takes int8 only in aligned groups of the first size, and prefers the second.
_INT8_UNIT, _INT8_BEST = 4, 16
# Tensor cores cut a floating-point sum short at each step, so over terms of one sign its error grows with k,
# not with √k. So they get parts of k, which are added with rounding. A task's must keep float32's promise. A
# direct product has only BLAS's bound, and its parts need only err by less than the rounding to float16.
# Both lengths are guessed.
TASK_TERMS, DIRECT_TERMS = 1 << 11, 1 << 16


Layout = tuple[tuple[int, ...], tuple[int, ...], np.dtype[Any]]  # an array's shape, strides and type
Launch = Callable[[Any, int, int], None]  # given CuPy's cuBLAS, a handle and a compute type, it queues work


class Matrix(NamedTuple):
    """A stack of matrices as cuBLAS addresses it, in elements."""

    row_major: bool
    leading: int
    stride: int


class Call(NamedTuple):
    """The arguments of one call of cuBLAS, which lie around the three addresses."""

    head: tuple[int, ...]
    b_offset: int
    of_b: tuple[int, ...]
    a_offset: int
    of_a: tuple[int, ...]
    tail: tuple[int, ...]


class Gemm(NamedTuple):
    """How cuBLAS takes products of one signature: one call for each part of the inner dimension."""

    batched: bool
    calls: tuple[Call, ...]

    def launch(self, a: int, b: int, out: int, cublas: Any, handle: int, compute: int) -> None:
        """Queue the product of the arrays at these addresses, on the current stream."""
        function = cublas.gemmStridedBatchedEx if self.batched else cublas.gemmEx
        for head, b_offset, of_b, a_offset, of_a, tail in self.calls:
            function(handle, *head, b + b_offset, *of_b, a + a_offset, *of_a, out, *tail, compute, _DEFAULT)


def describe(shape: tuple[int, ...], strides: tuple[int, ...], dtype: np.dtype[Any]) -> Matrix | None:
    """How cuBLAS can read such an array in place, if it can. The stride of an axis of one means nothing."""
    size, (batch, rows, columns) = dtype.itemsize, shape
    steps = [stride if extent > 1 else 0 for extent, stride in zip(shape, strides, strict=True)]
    if any(stride % size or stride < 0 for stride in steps):
        return None
    stride, down, across = (stride // size for stride in steps)
    for row_major, lines, between, length, within in (
        (True, rows, down, columns, across),
        (False, columns, across, rows, down),
    ):
        leading = between if lines > 1 else max(length, 1)
        if (within == 1 or length <= 1) and max(length, 1) <= leading <= _INT_MAX:
            return Matrix(row_major, leading, stride if batch > 1 else 0)
    return None


@lru_cache(maxsize=1024)
def in_place(a: Layout, b: Layout, out: Layout, terms: int) -> Gemm | None:
    """None if cuBLAS cannot work on such arrays as they lie, even if their addresses are aligned.

    Tensor cores add up so many ``terms`` at a time. A sum of no more may be given in the operands' type.
    """
    (batch, m, k), n, dtype = a[0], b[0][2], a[2]
    types = [program.NARROW.get(dtype.char, dtype), *[dtype] * (dtype.char in "eE" and k <= terms)]
    if (b[0], out[0], b[2]) != ((batch, k, n), (batch, m, n), dtype) or out[2] not in types:
        raise ValueError(f"cannot multiply {dtype} {a[0]} by {b[2]} {b[0]} into {out[2]} {out[0]}")
    if max(batch, m, k, n) > _INT_MAX:
        raise MemoryError(  # so that the product is taken again, in smaller pieces
            f"cuBLAS cannot multiply blocks of {a[0]} and {b[0]}, as an extent exceeds {_INT_MAX}; "
            "use a code with more blocks"
        )
    if not batch * m * n:
        return Gemm(False, ())
    left, right, product = describe(*a), describe(*b), describe(*out)
    if not (left and right and product and product.row_major) or dtype.char == "b":
        return None
    return _gemm((batch, m, k, n), left, right, product, dtype, out[2], terms if dtype.char in "eE" else k)


@lru_cache(maxsize=256)
def _gemm(
    shape: tuple[int, int, int, int],
    a: Matrix,
    b: Matrix,
    out: Matrix,
    dtype: np.dtype[Any],
    result: np.dtype[Any],
    terms: int,
) -> Gemm:
    (batch, m, k, n), size, terms = shape, dtype.itemsize, max(terms, 1)
    scalars = _ONE_AND_ZERO[program.NARROW[result.char].char if result.char in "eE" else result.char]
    one, zero = scalars.ctypes.data, scalars.ctypes.data + scalars.itemsize

    def matrix(x: Matrix, of: np.dtype[Any]) -> tuple[int, ...]:
        return _DATA_TYPES[of.char], x.leading, *[x.stride] * (batch > 1)

    # cuBLAS is column-major, so it sees every row-major matrix transposed, and is asked for Cᵀ = Bᵀ·Aᵀ.
    operations = [_AS_IS if x.row_major else _TRANSPOSED for x in (b, a)]
    calls = [
        Call(
            (*operations, n, m, min(terms, k - at), one),
            size * (at * b.leading if b.row_major else at),
            matrix(b, dtype),
            size * (at if a.row_major else at * a.leading),
            (*matrix(a, dtype), one if at else zero),
            (*matrix(out, result), *[batch] * (batch > 1)),
        )
        for at in range(0, max(k, 1), terms)
    ]
    return Gemm(batch > 1, tuple(calls))


def prepare(on: CurrentStream, a: Array, b: Array, out: Array, terms: int = TASK_TERMS) -> Launch:
    """Do all that is not the product's own time, and return what queues ``out = a @ b``."""
    layouts = (
        (a.shape, a.strides, a.dtype),
        (b.shape, b.strides, b.dtype),
        (out.shape, out.strides, out.dtype),
    )
    gemm, left, right, product = in_place(*layouts, terms), a.data.ptr, b.data.ptr, out.data.ptr
    if gemm and not ((left | right) % a.itemsize or product % out.itemsize):
        return partial(gemm.launch, left, right, product)
    return _through_copies(on, a, b, out, terms)


def _through_copies(on: CurrentStream, a: Array, b: Array, out: Array, terms: int) -> Launch:
    (batch, m, k), n, dtype, sums = a.shape, b.shape[2], a.dtype, out.dtype
    if dtype.char == "b":
        # Tensor cores want both operands to run along k, and k and n in whole groups.
        k, n = (size + -size % _INT8_BEST if size % _INT8_UNIT else size for size in (k, n))
        sums = np.dtype(np.int32)
        (a, left), (b, right) = _in_groups(on, a, m, k), _in_groups(on, launches.flip(b), n, k)
        right = right._replace(row_major=False)
    else:
        (a, left), (b, right) = _readable(on, a), _readable(on, b)
    target, product = out, _described(out)
    if product is None or not product.row_major or sums != out.dtype:
        target, product = on.empty((batch, m, n), sums), Matrix(True, n, m * n)
    gemm = _gemm((batch, m, k, n), left, right, product, dtype, sums, terms if dtype.char in "eE" else k)

    def launch(cublas: Any, handle: int, compute: int) -> None:
        gemm.launch(a.data.ptr, b.data.ptr, target.data.ptr, cublas, handle, compute)
        if sums != out.dtype:
            launches.convert(on, target[:, :, : out.shape[2]], out)
        elif target is not out:
            launches.copy(on, target, out)

    return launch


def _described(x: Array) -> Matrix | None:
    return None if x.data.ptr % x.itemsize else describe(x.shape, x.strides, x.dtype)


def _readable(on: CurrentStream, x: Array) -> tuple[Array, Matrix]:
    if matrix := _described(x):
        return x, matrix
    batch, rows, columns = x.shape
    broadcast = batch > 1 and x.strides[0] == 0
    dense = launches.dense_copy(on, x[:1] if broadcast else x)
    return dense, Matrix(True, max(columns, 1), 0 if broadcast else rows * columns)


def _in_groups(on: CurrentStream, x: Array, rows: int, k: int) -> tuple[Array, Matrix]:
    """``x``, or a padded copy, with so many contiguous rows of length ``k``, each aligned to a group."""
    matrix = _described(x) if x.shape[1:] == (rows, k) else None
    if matrix and matrix.row_major and not (x.data.ptr | matrix.leading | matrix.stride) % _INT8_UNIT:
        return x, matrix
    leading = k + -k % _INT8_BEST or _INT8_BEST
    padded = on.empty((len(x), rows, leading), x.dtype)
    launches.convert(on, x, padded)
    return padded, Matrix(True, leading, rows * leading)
