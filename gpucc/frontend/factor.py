"""One side of a product, and the floating-point forms in which the engine receives it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any

import numpy as np

from gpucc.devices import CPU, Array, device_of


def plain_product(a: Array, b: Array) -> Array:
    """``a @ b`` for stacks. CuPy copies a transposed stack first, but multiplies a matrix in place."""
    matmul = device_of(a).xp.matmul
    return matmul(a[0], b[0])[None] if len(a) == 1 else matmul(a, b)


class Factor:
    """A non-empty stack ``(batch, rows, columns)`` of any numeric dtype. Its entries must not change."""

    resident = False

    def __init__(self, array: Array) -> None:
        self.array = array
        self.device = device_of(array)
        self._magnitude: int | None = None
        self._whole: bool | None = None

    def form(self, key: Hashable, make: Callable[[], Array]) -> Any:
        """What the engine multiplies: ``make()``, which a resident factor keeps under ``key``."""
        return make()

    def cast(self, dtype: np.dtype[Any]) -> Any:
        """The form that is all of this factor, in ``dtype``."""
        x = self.array
        return self.form(dtype, lambda: x.astype(dtype, copy=self.device is CPU and not x.flags.aligned))

    def magnitude(self) -> int:
        """The largest absolute value in an integer or boolean factor."""
        if self._magnitude is None:
            x = self.array
            self._magnitude = 1 if x.dtype.kind == "b" else max(-self._read(x.min()), self._read(x.max()))
        return self._magnitude

    def is_whole(self) -> bool:
        """Whether every entry is a whole number. Most factors show in their first row that it is not."""
        if self._whole is None:
            self._whole = self.array.dtype.kind in "biu" or self._scan_whole()
        return self._whole

    def _scan_whole(self) -> bool:
        x = self.array
        if abs(x.strides[1]) < abs(x.strides[2]):
            x = x.transpose(0, 2, 1)
        batch, rows, columns = x.shape
        # Pieces small enough for the cache on a CPU, and few enough to launch on a GPU.
        step = max(1, (1 << 16 if self.device is CPU else 1 << 24) // (batch * columns))
        pieces = (x[:, i : i + step] for i in range(0, rows, step))
        return all(map(self._equals_rounded, chain([x[:1, :1, :256]], pieces)))

    def _equals_rounded(self, x: Array) -> bool:
        if x.dtype.kind == "c":
            return self._equals_rounded(x.real) and self._equals_rounded(x.imag)
        rounded = self.device.xp.rint(x)
        if self.device is not CPU:  # a GPU takes subnormal numbers for zero, so compare the bits
            x, rounded = (v.view(f"u{x.dtype.itemsize}") for v in (x, rounded))
        return bool(self._read((rounded == x).all()))

    def _read(self, scalar: Array) -> int:
        if self.device is not CPU:  # CuPy's own int() would spin while it waits
            scalar = self.device.download(self.device.adopt(scalar.reshape(1, 1, 1)))
        return int(scalar.item())
