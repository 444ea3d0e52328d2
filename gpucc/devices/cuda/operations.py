"""Work on the caller's own stream, for which CuPy would obey CUPY_TF32 or flush float32 subnormals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Survey
from gpucc.devices.cuda import gemm, launches, precision, program, transfers
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.streams import CallersQueue, CurrentStream, Step

_DOUBLED = {"f": np.dtype(np.float64), "F": np.dtype(np.complex128)}
_HALVED = {"d": np.dtype(np.float32), "D": np.dtype(np.complex64)}


class Operations(CudaContext):
    def __init__(self, cupy: Any, index: int) -> None:
        super().__init__(cupy, index)
        self.callers = CallersQueue(self)

    def matmul(self, a: Array, b: Array, *, rounded: bool = False) -> Array:
        if rounded and a.dtype.kind in "biu":
            with self.activate("direct"):
                return self.xp.matmul(a, b)
        self.prepare(a.dtype)
        with self.activate("direct"):
            on = CurrentStream(self)
            narrow = rounded and a.dtype.char in "eE" and a.shape[2] <= gemm.DIRECT_TERMS
            c = on.empty((*a.shape[:2], b.shape[2]), a.dtype if narrow else self.product_type(a.dtype))
            self.launch(gemm.prepare(on, a, b, c, gemm.DIRECT_TERMS), a.dtype)
            return c

    def plain_product(self, a: Array, b: Array, shape: tuple[int, ...]) -> Callable[..., Array] | None:
        (batch, m, k), n, dtype, size = a.shape, b.shape[2], a.dtype, a.itemsize
        if (a.data.ptr | b.data.ptr) % size or (dtype.char in "eE" and k > gemm.DIRECT_TERMS):
            return None
        out = (batch, m, n), (m * n * size, n * size, size), dtype
        layouts = (a.shape, a.strides, dtype), (b.shape, b.strides, dtype), out
        if (recipe := gemm.in_place(*layouts, gemm.DIRECT_TERMS)) is None:
            return None
        self.prepare(dtype)

        def multiply(left: int, right: int) -> Array:
            with self.activate("direct"):
                c = self.xp.ndarray(shape, dtype)
                self.launch(partial(recipe.launch, left, right, c.data.ptr), dtype)
                return c

        return multiply

    def launch(self, launch: gemm.Launch, dtype: np.dtype[Any]) -> None:
        """With this thread's handle, whose math mode is the user's."""
        cublas, handle = self.xp.cuda.cublas, self.xp.cuda.get_cublas_handle()
        mode = cublas.getMathMode(handle)
        compute = precision.compute_type(cublas, dtype, mode)
        if dtype.char not in "eE":
            return launch(cublas, handle, compute)
        try:  # cuBLAS may otherwise add up parts of a sum in the result's type
            cublas.setMathMode(handle, mode | precision.FULL_REDUCTIONS)
            launch(cublas, handle, compute)
        finally:
            cublas.setMathMode(handle, mode)

    def survey(self, x: Array, places: Sequence[slice], closeness: float) -> Callable[[], Survey] | None:
        if x.dtype.char not in "eEfdFD":
            return None
        with Step(self.callers, "survey") as step:
            receive = transfers.start_download(step, launches.survey(step, x, places, closeness))
        return lambda: launches.read_survey(receive())

    def cast(self, x: Array, dtype: np.dtype[Any]) -> Array:
        if x.dtype == dtype:
            return x
        with self.activate("cast"):
            if x.dtype.char == "E":  # bfloat16 has float32's subnormals
                x = self._convert(x, np.dtype(np.float32))
            # Only a change of precision flushes, so that step is a kernel's and the others are CuPy's.
            if x.dtype.char in _DOUBLED and dtype.char in "dD?":
                x = self._convert(x, _DOUBLED[x.dtype.char])
            elif x.dtype.char in _HALVED and dtype.char in "fFE":
                x = self._convert(x, _HALVED[x.dtype.char])
            return x.astype(dtype, copy=False)

    def add(self, term: Array, total: Array) -> None:
        with self.activate():
            if total.dtype.char in "fF":
                launches.accumulate(CurrentStream(self), term, total)
            else:
                total += term

    def to_host_later(self, array: Array) -> Callable[[], NDArray[Any]]:
        with Step(self.callers, "download") as step:
            if not array.flags.c_contiguous:
                compiled = array.ndim == 3 and program.has_kernels(array.dtype)
                array = launches.dense_copy(CurrentStream(self), array) if compiled else array.copy("C")
            return transfers.start_download(step, array)

    def _convert(self, x: Array, dtype: np.dtype[Any]) -> Array:
        stack = x if x.ndim == 3 else x.reshape(1, 1, x.size)
        return launches.converted(CurrentStream(self), stack, dtype).reshape(x.shape)
