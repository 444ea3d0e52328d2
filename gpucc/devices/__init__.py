"""The few array operations that a coded product needs, on the CPU and on CUDA."""

from __future__ import annotations

import logging
import re

import numpy as np

from gpucc.devices import cuda
from gpucc.devices.base import Array, Buffer, Device, Lane, Scales
from gpucc.devices.cpu import CPU
from gpucc.errors import DeviceError, SettingError

__all__ = ["CPU", "Array", "Buffer", "Device", "Lane", "Scales", "device_of", "get_device", "gpu_count"]

_GPU_NAME = re.compile(r"cuda(?::(\d+))?")


def gpu_count() -> int:
    """The number of visible GPUs: 0 without CuPy or a driver."""
    return cuda.device_count()


def get_device(name: str) -> Device:
    """The device called ``"auto"``, ``"cpu"``, ``"cuda"`` or ``"cuda:N"``. The first is a GPU that works."""
    if name == "cpu" or (name == "auto" and not gpu_count()):
        return CPU
    if name == "auto":
        try:
            return cuda.get_device(0)
        except (DeviceError, MemoryError) as error:
            logging.getLogger("gpucc").warning('device="auto" takes the CPU, since %s', error)
            return CPU
    if isinstance(name, str) and name in cuda.opened:
        return cuda.opened[name]
    match = _GPU_NAME.fullmatch(name) if isinstance(name, str) else None
    if match is None:
        raise SettingError(f'device={name!r} is unknown; use "auto", "cpu", "cuda" or "cuda:N"')
    return cuda.get_device(int(match[1] or 0))


def device_of(array: Array) -> Device:
    """The device that holds a NumPy or CuPy array."""
    if isinstance(array, np.ndarray):
        return CPU
    return cuda.opened.get(index := array.data.device_id) or cuda.get_device(index)
