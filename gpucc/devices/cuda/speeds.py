"""How fast a GPU multiplies. It is measured once for each type, in some milliseconds."""

from __future__ import annotations

import math
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np

from gpucc.devices.base import Buffer, Device

SIDES = 1024, 2048, 4096
_LONG_ENOUGH = 2e-3  # seconds, beside which a launch and a last, partial wave of blocks hardly count


def probe_bytes(dtype: np.dtype[Any]) -> int:
    return 3 * SIDES[-1] ** 2 * dtype.itemsize


@cache
def product_rate(device: Device, dtype: np.dtype[Any]) -> float:
    """Real operations a second, by the device's own clock."""
    with device.activate(), closing(device.lane()) as lane:
        for side in SIDES:
            x: Buffer = device.adopt(device.xp.zeros((1, side, side), dtype))
            seconds = min(lane.multiply(x, x)[1]() for _ in range(2))  # the first may load cuBLAS's kernel
            if seconds >= _LONG_ENOUGH:
                break
    return (8 if dtype.kind == "c" else 2) * side**3 / seconds if seconds else math.inf
