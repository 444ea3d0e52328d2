"""How fast a GPU multiplies each type and moves bytes. Each figure is measured when it is first asked for.

Cards differ too much for any one rule: float64 runs at float32's rate on some, and at 1/64 of it on others.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from gpucc.devices.base import Buffer, Device, Lane
from gpucc.devices.cpu import CPU
from gpucc.devices.cuda import gemm, launches, precision
from gpucc.devices.cuda.operations import Operations
from gpucc.devices.cuda.streams import CurrentStream
from gpucc.errors import DeviceError

# All of these are guessed.
_LONG_ENOUGH = 2e-4  # seconds, beside which a launch hardly counts
_SIDES = 32, 64, 128, 256, 512, 1024, 2048, 4096
_SHARE_OF_MEMORY = 1 / 8
_COPIED_SIDE = 2048  # of a float32 matrix
_PATTERN_ROWS = 32


def _once(measure: Callable[..., float]) -> Callable[..., float]:
    @cache
    def figure(*arguments: Any) -> float:
        try:
            return measure(*arguments)
        except DeviceError:
            return 0.0

    return figure


class Rates:
    """A figure is 0 if the card cannot do that. A lack of memory raises, and is not remembered."""

    def __init__(self, device: Operations, lane: Lane) -> None:
        self._device, self._lane = device, lane
        self.gemm, self.own_kernel = _once(self._gemm), _once(self._own_kernel)
        self.memory, self.link = _once(self._memory), _once(self._link)

    def _gemm(self, dtype: np.dtype[Any]) -> float:
        """Operations a second by cuBLAS."""
        device = self._device

        def product(side: int) -> Callable[[], object]:
            x, on = self._matrix(side, dtype), CurrentStream(device)
            c = on.empty(x.shape, device.product_type(dtype))
            return partial(device.launch, gemm.prepare(on, x, launches.flip(x), c), dtype)

        device.prepare(dtype)
        return (4 if dtype.kind == "c" else 1) * self._rate(product, lambda side: 2.0 * side**3)

    def holds_whole_numbers(self, dtype: np.dtype[Any]) -> bool:
        """Whether cuBLAS is known to multiply and add those exactly, as far as the type reaches."""
        return dtype.char == "d" or not precision.emulation_switch(dtype)

    def _own_kernel(self, dtype: np.dtype[Any]) -> float:
        """Operations a second by CuPy's kernel for integers."""

        def product(side: int) -> Callable[[], object]:
            x = self._matrix(side, np.dtype(np.float32))[0].astype(dtype)
            return partial(self._device.xp.matmul, x, x)

        return self._rate(product, lambda side: 2.0 * side**3)

    def _memory(self) -> float:
        """Bytes read or written a second."""

        def copy(side: int) -> Callable[[], object]:
            x, on = self._matrix(side, np.dtype(np.float32)), CurrentStream(self._device)
            return partial(launches.copy, on, x, on.empty(x.shape, x.dtype))

        return self._rate(copy, lambda side: 8.0 * side**2)

    def _link(self, source: Device) -> float:
        """Bytes a second from the host or another GPU, with all that the host does for it."""
        side, dtype = min(_COPIED_SIDE, self._sides()[-1]), np.dtype(np.float32)
        if source is CPU:
            sent = Buffer(np.ones((1, side, side), dtype), CPU)
        else:
            sent = source.new_result((1, side, side), dtype)
        lane, seconds = self._lane, []
        for _ in range(3):
            began = time.perf_counter()
            lane.wait(lane.fetch(sent))
            seconds.append(time.perf_counter() - began)
        lane.close()
        return float(sent.array.nbytes / min(seconds))

    def _rate(self, prepare: Callable[[int], Callable[[], object]], amount: Callable[[int], float]) -> float:
        """Of ever larger work on the caller's stream, until it lasts long enough to be timed."""
        device, best = self._device, 0.0
        with device.activate("measure"):
            began, ended = device.xp.cuda.Event(), device.xp.cuda.Event(block=True)
            for side in self._sides():
                work, seconds = prepare(side), []
                for _ in range(3):
                    began.record()
                    work()
                    ended.record()
                    ended.synchronize()
                    seconds.append(device.xp.cuda.get_elapsed_time(began, ended) / 1e3)
                best = max(best, amount(side) / max(min(seconds), 1e-9))
                if min(seconds) >= _LONG_ENOUGH:
                    break
        return best

    def _sides(self) -> list[int]:
        room = _SHARE_OF_MEMORY * self._device.available_memory()
        return [side for side in _SIDES if 32 * side**2 <= room] or [_SIDES[0]]

    def _matrix(self, side: int, dtype: np.dtype[Any]) -> Any:
        """Random entries, since a card multiplies zeros with less power, and so at a higher clock."""
        values = 30 * np.random.default_rng(0).standard_normal((_PATTERN_ROWS, side)).clip(-4, 4)
        xp, shape = self._device.xp, (side // _PATTERN_ROWS, _PATTERN_ROWS, side)
        repeated = xp.broadcast_to(xp.asarray(values.astype(dtype)), shape)
        return launches.dense_copy(CurrentStream(self._device), repeated).reshape(1, side, side)
