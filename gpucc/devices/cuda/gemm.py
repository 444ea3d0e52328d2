"""Block products through CuPy's cuBLAS binding.

``cupy.matmul`` would copy every window, in and out, and obey CUPY_TF32. Here windows go by leading dimension,
and products keep their full precision, which the accuracy promise relies on.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices.base import Array
from gpucc.devices.cuda import launches
from gpucc.devices.cuda.streams import Step
from gpucc.errors import CapacityError

_INT_MAX = 2**31 - 1
_DATA_TYPES = {"f": "CUDA_R_32F", "d": "CUDA_R_64F", "F": "CUDA_C_32F", "D": "CUDA_C_64F"}
_ONE_AND_ZERO = {char: np.array([1, 0], char) for char in _DATA_TYPES}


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


def prepare(step: Step, a: Array, b: Array, out: Array) -> Callable[[], None]:
    """Do all that is not the product's own time, and return the function that queues ``out = a @ b``."""
    (batch, m, k), n, dtype = a.shape, b.shape[2], a.dtype
    if (b.shape, out.shape, b.dtype, out.dtype) != ((batch, k, n), (batch, m, n), dtype, dtype):
        raise ValueError(
            f"cannot multiply {dtype} {a.shape} by {b.dtype} {b.shape} into {out.dtype} {out.shape}"
        )
    if max(batch, m, k, n) > _INT_MAX:
        raise CapacityError(
            f"cuBLAS cannot multiply blocks of {a.shape} and {b.shape}, as an extent exceeds {_INT_MAX}; "
            "use a code with more blocks"
        )
    if not out.size:
        return lambda: None
    cuda = step.device.xp.cuda
    cublas, handle = cuda.cublas, cuda.get_cublas_handle()
    left, right = _readable(step, a), _readable(step, b)
    target, product = out, describe(out)
    if product is None or not product.row_major:
        target = step.empty(out.shape, dtype)
        product = Matrix(target.data.ptr, True, n, m * n)

    kind = getattr(cuda.runtime, _DATA_TYPES[dtype.char])
    one = _ONE_AND_ZERO[dtype.char].ctypes.data

    def matrix(x: Matrix) -> tuple[int, ...]:
        return (x.address, kind, x.leading) if batch == 1 else (x.address, kind, x.leading, x.stride)

    # cuBLAS is column-major, so it sees every row-major matrix transposed, and is asked for Cᵀ = Bᵀ·Aᵀ.
    arguments = (
        handle,
        *(cublas.CUBLAS_OP_N if x.row_major else cublas.CUBLAS_OP_T for x in (right, left)),
        *(n, m, k),
        *(one, *matrix(right), *matrix(left)),
        *(one + dtype.itemsize, *matrix(product)),
        *([] if batch == 1 else [batch]),
        _compute_type(cublas, dtype),
        cublas.CUBLAS_GEMM_DEFAULT,
    )

    def run() -> None:
        (cublas.gemmEx if batch == 1 else cublas.gemmStridedBatchedEx)(*arguments)
        if target is not out:
            launches.copy(step, target, out)

    return run


def _readable(step: Step, x: Array) -> Matrix:
    if matrix := describe(x):
        return matrix
    batch, rows, columns = x.shape
    broadcast = batch > 1 and x.strides[0] == 0
    dense = launches.dense_copy(step, x[:1] if broadcast else x)
    return Matrix(dense.data.ptr, True, max(columns, 1), 0 if broadcast else rows * columns)


def _compute_type(cublas: Any, dtype: np.dtype[Any]) -> int:
    if dtype.char in "dD":
        return cublas.CUBLAS_COMPUTE_64F
    # That variable can turn TF32 on inside cuBLAS itself. The pedantic mode prescribes the precision.
    overridden = os.environ.get("NVIDIA_TF32_OVERRIDE", "0") != "0"
    return cublas.CUBLAS_COMPUTE_32F_PEDANTIC if overridden else cublas.CUBLAS_COMPUTE_32F
