"""Block products through CuPy's cuBLAS binding.

``cupy.matmul`` would copy every window, in and out, and obey CUPY_TF32. Here windows go by leading dimension,
and products keep their full precision, which the accuracy promise relies on.
float16 and bfloat16 are added up in float32, and int8 in int32, which the planner keeps from overflowing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices.base import Array
from gpucc.devices.cuda import launches, precision
from gpucc.devices.cuda.streams import CurrentStream

_INT_MAX = 2**31 - 1
# cudaDataType, by dtype.char. CuPy does not name them all.
_DATA_TYPES = {"f": 0, "d": 1, "e": 2, "b": 3, "F": 4, "D": 5, "i": 10, "E": 14}
_ONE_AND_ZERO = {char: np.array([1, 0], char) for char in "fdFDi"}
# cuBLAS takes int8 only in aligned groups of the first size, and prefers the second.
_INT8_UNIT, _INT8_BEST = 4, 16
# Tensor cores cut a floating-point sum short at each step, so over terms of one sign its error grows with k,
# not with √k. So they get parts of k, which are added with rounding. A task's must keep float32's promise. A
# direct product has only BLAS's bound, and its parts need only err by less than the rounding to float16.
# Both lengths are guessed.
_TASK_TERMS, _DIRECT_TERMS = 1 << 11, 1 << 16


class Matrix(NamedTuple):
    """A stack of matrices as cuBLAS addresses it, in elements."""

    address: int
    row_major: bool
    leading: int
    stride: int


def describe(x: Array) -> Matrix | None:
    """How cuBLAS can read ``x`` in place, if it can. The stride of an axis of length one means nothing."""
    size, (batch, rows, columns) = x.itemsize, x.shape
    steps = [stride if extent > 1 else 0 for extent, stride in zip(x.shape, x.strides, strict=True)]
    if x.data.ptr % size or any(stride % size or stride < 0 for stride in steps):
        return None
    stride, down, across = (stride // size for stride in steps)
    for row_major, lines, between, length, within in (
        (True, rows, down, columns, across),
        (False, columns, across, rows, down),
    ):
        leading = between if lines > 1 else max(length, 1)
        if (within == 1 or length <= 1) and max(length, 1) <= leading <= _INT_MAX:
            return Matrix(x.data.ptr, row_major, leading, stride if batch > 1 else 0)
    return None


def prepare(on: CurrentStream, a: Array, b: Array, out: Array, *, direct: bool = False) -> Callable[[], None]:
    """Do all that is not the product's own time, and return the function that queues ``out = a @ b``."""
    (batch, m, k), n, dtype = a.shape, b.shape[2], a.dtype
    expected = (batch, k, n), (batch, m, n), dtype, on.device.product_type(dtype)
    if (b.shape, out.shape, b.dtype, out.dtype) != expected:
        raise ValueError(
            f"cannot multiply {dtype} {a.shape} by {b.dtype} {b.shape} into {out.dtype} {out.shape}"
        )
    if max(batch, m, k, n) > _INT_MAX:
        raise MemoryError(  # so that the product is taken again, in smaller pieces
            f"cuBLAS cannot multiply blocks of {a.shape} and {b.shape}, as an extent exceeds {_INT_MAX}; "
            "use a code with more blocks"
        )
    if not out.size:
        return lambda: None
    cuda = on.device.xp.cuda
    cublas, handle, sums = cuda.cublas, cuda.get_cublas_handle(), out.dtype
    if dtype.char == "b":
        # Tensor cores want both operands to run along k, and k and n in whole groups.
        k, n = (size + -size % _INT8_BEST if size % _INT8_UNIT else size for size in (k, n))
        sums = np.dtype(np.int32)
        (a, left), (b, right) = _in_groups(on, a, m, k), _in_groups(on, launches.flip(b), n, k)
        right = right._replace(row_major=False)
    else:
        (a, left), (b, right) = _readable(on, a), _readable(on, b)
    target, product = out, describe(out)
    if product is None or not product.row_major or sums != out.dtype:
        target = on.empty((batch, m, n), sums)
        product = Matrix(target.data.ptr, True, n, m * n)
    one, compute = _ONE_AND_ZERO[sums.char].ctypes.data, precision.compute_type(cublas, handle, dtype)
    step = (_DIRECT_TERMS if direct else _TASK_TERMS) if dtype.char in "eE" else max(k, 1)

    def matrix(x: Matrix, of: np.dtype[Any], offset: int = 0) -> tuple[int, ...]:
        return x.address + offset * of.itemsize, _DATA_TYPES[of.char], x.leading, *[x.stride] * (batch > 1)

    # cuBLAS is column-major, so it sees every row-major matrix transposed, and is asked for Cᵀ = Bᵀ·Aᵀ.
    calls = [
        (
            handle,
            *(cublas.CUBLAS_OP_N if x.row_major else cublas.CUBLAS_OP_T for x in (right, left)),
            *(n, m, min(step, k - at), one),
            *matrix(right, dtype, at * right.leading if right.row_major else at),
            *matrix(left, dtype, at if left.row_major else at * left.leading),
            *(one if at else one + sums.itemsize, *matrix(product, sums)),
            *[batch] * (batch > 1),
            *(compute, cublas.CUBLAS_GEMM_DEFAULT),
        )
        for at in range(0, max(k, 1), step)
    ]

    def run(copies: object = (a, b)) -> None:  # which must not be freed before cuBLAS is queued to read them
        for arguments in calls:
            (cublas.gemmEx if batch == 1 else cublas.gemmStridedBatchedEx)(*arguments)
        if sums != out.dtype:
            launches.convert(on, target[:, :, : out.shape[2]], out)
        elif target is not out:
            launches.copy(on, target, out)

    return run


def _readable(on: CurrentStream, x: Array) -> tuple[Array, Matrix]:
    if matrix := describe(x):
        return x, matrix
    batch, rows, columns = x.shape
    broadcast = batch > 1 and x.strides[0] == 0
    dense = launches.dense_copy(on, x[:1] if broadcast else x)
    return dense, Matrix(dense.data.ptr, True, max(columns, 1), 0 if broadcast else rows * columns)


def _in_groups(on: CurrentStream, x: Array, rows: int, k: int) -> tuple[Array, Matrix]:
    """``x``, or a padded copy, with so many contiguous rows of length ``k``, each aligned to a group."""
    matrix = describe(x) if x.shape[1:] == (rows, k) else None
    if matrix and matrix.row_major and not (matrix.address | matrix.leading | matrix.stride) % _INT8_UNIT:
        return x, matrix
    leading = k + -k % _INT8_BEST or _INT8_BEST
    padded = on.empty((len(x), rows, leading), x.dtype)
    launches.convert(on, x, padded)
    return padded, Matrix(padded.data.ptr, True, leading, rows * leading)
