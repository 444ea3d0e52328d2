"""Operands on their way to the device that encodes, and C on its way back.

Plain tiles need only their own blocks. So these cross the bus one by one, while other tiles are multiplied.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import threads
from gpucc.codes import Point
from gpucc.devices import Buffer, Lane
from gpucc.methods.coded.tiling import block

_ALL = slice(None)


class Upload:
    """An operand on the lane's device, in blocks of ``step`` lines along ``axis``. Any thread may ask."""

    def __init__(self, source: Buffer, lane: Lane, axis: int, step: int) -> None:
        self._source, self._lane, self._axis, self._step = source, lane, axis, step
        self._count = -(-source.array.shape[axis] // step)
        self._lock = threads.RLock()
        self._whole = source if source.device is lane.device else None
        self._filling: Buffer | None = None  # it becomes the whole
        self._sent: dict[int, Buffer] = {}

    def block(self, index: int) -> Buffer:
        """Workers get no empty matrices: for a block of padding alone, whose tiles are ignored, one line."""
        lines = block(index, self._step, self._source.array.shape[self._axis])
        if lines.start == lines.stop:
            return self._cut(self.block(0), slice(0, 1))
        if self._whole is not None or self._count == 1:
            return self._cut(self._whole or self.whole(), lines)
        with self._lock:
            if self._whole is not None:
                return self._cut(self._whole, lines)
            if index not in self._sent:
                self._filling = filling = self._filling or self._allocate()
                window = self._cut(filling, lines)
                self._lane.copy(self._lane.fetch(self._cut(self._source, lines)), window)
                self._sent[index] = window
            return self._sent[index]

    def whole(self) -> Buffer:
        if self._whole is None:
            with self._lock:
                self._whole = self._whole or self._complete()
        return self._whole

    def _complete(self) -> Buffer:
        if self._filling is None:
            return self._lane.fetch(self._source)
        for index in range(self._count):
            self.block(index)
        # The lane does its copies in order, so the last one's event stands for them all.
        return Buffer(self._filling.array, self._lane.device, list(self._sent.values())[-1].ready)

    def _allocate(self) -> Buffer:
        """In the source's own order, so that no block has to be transposed."""
        x = self._source.array
        if abs(x.strides[1]) < abs(x.strides[2]):
            return self._lane.empty(x.mT.shape, x.dtype).transposed()
        return self._lane.empty(x.shape, x.dtype)

    def _cut(self, x: Buffer, lines: slice) -> Buffer:
        return x.view(lines, _ALL) if self._axis == 1 else x.view(_ALL, lines)


class Download:
    """A host copy of C, which takes in finished tiles early. Only the caller's thread writes to it."""

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], windows: Mapping[Point, tuple[slice, slice]]
    ) -> None:
        self._array, self._windows = np.empty(shape, dtype), windows
        self._taken: dict[Point, Buffer] = {}

    def take(self, results: Mapping[Point, Buffer]) -> None:
        for point, result in results.items():
            if point in self._windows and point not in self._taken:
                result.device.download(result, self._array[:, *self._windows[point]])
                self._taken[point] = result

    def finish(self, c: Buffer, kept: Collection[Buffer]) -> NDArray[Any]:
        """The copy of ``c``, in which the results that were ``kept`` stand as their workers gave them."""
        if not self._taken:
            return c.device.download(c, self._array)
        for point, window in self._windows.items():
            if self._taken.get(point) not in kept:
                c.device.download(c.view(*window), self._array[:, *window])
        return self._array
