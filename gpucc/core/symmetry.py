"""``x @ x.T``: telling it, and making its result exactly symmetric."""

from __future__ import annotations

import numpy as np

from gpucc.devices import CPU, Array, device_of

_CPU_BLOCK, _GPU_BLOCK = 128, 2048  # guessed: lines. A CPU wants the cache, and a GPU few launches


def is_transpose(a: Array, b: Array) -> bool:
    """Whether ``b`` is a view of ``a``, on the same device, with the last two axes swapped."""
    if a.ndim < 2 or a.dtype != b.dtype or b.strides != _swapped(a.strides) or b.shape != _swapped(a.shape):
        return False
    return a.ctypes.data == b.ctypes.data if isinstance(a, np.ndarray) else a.data.ptr == b.data.ptr


def mirror(c: Array) -> None:
    """Overwrite the lower triangle of each matrix of a stack with the upper one."""
    device, n = device_of(c), c.shape[1]
    xp, step = device.xp, _CPU_BLOCK if device is CPU else _GPU_BLOCK
    with device.activate():
        lines = xp.arange(min(n, step))
        upper = lines[:, None] <= lines
        for top in range(0, n, step):
            rows, size = slice(top, top + step), min(step, n - top)
            for left in range(0, top, step):
                c[:, rows, left : left + step] = c[:, left : left + step, rows].transpose(0, 2, 1)
            block = c[:, rows, rows]
            block[...] = xp.where(upper[:size, :size], block, block.transpose(0, 2, 1))


def _swapped(axes: tuple[int, ...]) -> tuple[int, ...]:
    return *axes[:-2], axes[-1], axes[-2]
