"""An array of any layout, read and written a window at a time as a stack of matrices."""

from __future__ import annotations

from itertools import pairwise
from math import prod
from typing import Any

import numpy as np

from gpucc.devices import CPU, Array, device_of

Window = tuple[slice, ...]  # along the batch, the rows and the columns


class Stack:
    """``array`` seen as ``(batch, rows, columns)``, each of which joins so many neighbouring ``axes``."""

    def __init__(self, array: Array, axes: tuple[int, int, int] = (1, 1, 1)) -> None:
        self.array, self.device, self.dtype = array, device_of(array), array.dtype
        rows, columns = axes[0], axes[0] + axes[1]
        self._groups = slice(0, rows), slice(rows, columns), slice(columns, array.ndim)
        self.shape = tuple(prod(array.shape[group]) for group in self._groups)
        # None if the strides allow no such view. Windows are then gathered, and the whole is not copied.
        self.view: Array = array.reshape(self.shape) if all(map(self._joins, self._groups)) else None

    @property
    def in_place(self) -> bool:
        """Whether BLAS could read it as it lies."""
        if (x := self.view) is None or (self.device is CPU and not x.flags.aligned):
            return False
        return any(x.strides[axis] == x.itemsize or x.shape[axis] == 1 for axis in (1, 2))

    def transposed(self) -> Stack:
        batch, rows, columns = (range(self.array.ndim)[group] for group in self._groups)
        return Stack(self.array.transpose(*batch, *columns, *rows), (len(batch), len(columns), len(rows)))

    def read(self, window: Window) -> Array:
        if self.view is not None:
            return self.view[window]
        return self.array.reshape(self.shape) if self._covers(window) else self.array[self._index(window)]

    def write(self, window: Window, block: Array) -> None:
        if self.view is not None:
            self.view[window] = block
        elif self._covers(window):
            self.array[...] = block.reshape(self.array.shape)
        else:
            self.array[self._index(window)] = block

    def _joins(self, group: slice) -> bool:
        if group.stop - group.start < 2:
            return True
        axes = [
            axis
            for axis in zip(self.array.shape[group], self.array.strides[group], strict=True)
            if axis[0] > 1
        ]
        return all(outer == size * stride for (_, outer), (size, stride) in pairwise(axes))

    def _covers(self, window: Window) -> bool:
        return (
            tuple(len(range(size)[part]) for size, part in zip(self.shape, window, strict=True)) == self.shape
        )

    def _index(self, window: Window) -> tuple[Any, ...]:
        lines = np.ix_(*(np.arange(part.start, part.stop, part.step) for part in window))
        return tuple(
            self.device.xp.asarray(index.reshape(line.shape))
            for line, group in zip(lines, self._groups, strict=True)
            if (sizes := self.array.shape[group])
            for index in np.unravel_index(line.ravel(), sizes)
        )
