"""Work on the caller's own stream, for which CuPy would obey CUPY_TF32 or flush float32 subnormals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array
from gpucc.devices.cuda import gemm, launches, program, transfers
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.streams import CurrentStream, Queue

_DOUBLED = {"f": np.dtype(np.float64), "F": np.dtype(np.complex128)}
_HALVED = {"d": np.dtype(np.float32), "D": np.dtype(np.complex64)}


class Operations(CudaContext):
    def matmul(self, a: Array, b: Array) -> Array:
        self.prepare(a.dtype)
        with self.guarded(), self.stage("direct"):
            on = CurrentStream(self)
            c = on.empty((*a.shape[:2], b.shape[2]), self.product_type(a.dtype))
            gemm.prepare(on, a, b, c, direct=True)()
            return c

    def cast(self, x: Array, dtype: np.dtype[Any]) -> Array:
        if x.dtype == dtype:
            return x
        with self.guarded(), self.stage("cast"):
            if x.dtype.char == "E":  # bfloat16 has float32's subnormals
                x = self._convert(x, np.dtype(np.float32))
            # Only a change of precision flushes, so that step is a kernel's and the others are CuPy's.
            if x.dtype.char in _DOUBLED and dtype.char in "dD?":
                x = self._convert(x, _DOUBLED[x.dtype.char])
            elif x.dtype.char in _HALVED and dtype.char in "fFE":
                x = self._convert(x, _HALVED[x.dtype.char])
            return x.astype(dtype, copy=False)

    def add(self, term: Array, total: Array) -> None:
        with self.guarded():
            if total.dtype.char in "fF":
                launches.accumulate(CurrentStream(self), term, total)
            else:
                total += term

    def to_host_later(self, array: Array) -> Callable[[], NDArray[Any]]:
        with self.guarded():
            if not array.flags.c_contiguous:
                compiled = array.ndim == 3 and program.has_kernels(array.dtype)
                array = launches.dense_copy(CurrentStream(self), array) if compiled else array.copy("C")
            with Queue(self, self.xp.cuda.get_current_stream()).step("download") as step:
                return transfers.start_download(step, array)

    def _convert(self, x: Array, dtype: np.dtype[Any]) -> Array:
        stack = x if x.ndim == 3 else x.reshape(1, 1, x.size)
        return launches.converted(CurrentStream(self), stack, dtype).reshape(x.shape)
