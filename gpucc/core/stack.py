"""An array of any layout, read and written a window at a time as a stack of matrices."""

from __future__ import annotations

from functools import lru_cache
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
        self._groups, self.shape, joins = _geometry(array.shape, array.strides, axes)
        # None if the strides allow no such view. Windows are then gathered, and the whole is not copied.
        self.view: Array = array.reshape(self.shape) if joins else None

    @property
    def in_place(self) -> bool:
        """Whether BLAS could read it as it lies."""
        if (x := self.view) is None or (self.device is CPU and not x.flags.aligned):
            return False
        return x.itemsize in x.strides[1:] or 1 in x.shape[1:]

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


@lru_cache(maxsize=1024)
def _geometry(
    shape: tuple[int, ...], strides: tuple[int, ...], axes: tuple[int, int, int]
) -> tuple[Window, tuple[int, ...], bool]:
    """The three groups of axes, their sizes, and whether each can be seen as one axis."""
    rows, columns = axes[0], axes[0] + axes[1]
    groups = slice(0, rows), slice(rows, columns), slice(columns, len(shape))

    def joins(group: slice) -> bool:
        long = [axis for axis in zip(shape[group], strides[group], strict=True) if axis[0] > 1]
        return all(outer == size * stride for (_, outer), (size, stride) in pairwise(long))

    return groups, tuple(prod(shape[group]) for group in groups), all(map(joins, groups))
