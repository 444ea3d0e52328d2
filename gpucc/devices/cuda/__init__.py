"""NVIDIA GPUs, through CuPy. Importing this package does not import CuPy."""

from __future__ import annotations

import ctypes
import os
import sys
import threading

import numpy as np

from gpucc.devices.base import Device
from gpucc.devices.cuda import advice
from gpucc.errors import DeviceError

__all__ = ["device_count", "get_device", "opened", "reset", "untouched", "why_unavailable"]

_FORKED = (
    "CUDA was initialised before this process was forked, and does not survive a fork; "
    'start processes with the "spawn" or "forkserver" method'
)

_lock = threading.RLock()
_detected: tuple[int, str] | None = None  # how many GPUs there are, and why if none
opened: dict[int | str, Device] = {}  # by number and by name
_known: dict[int, Device] = {}
_orphans: list[Device] = []


def device_count() -> int:
    """The number of visible GPUs: 0 without CuPy or a driver."""
    if _detected is None and "cupy" not in sys.modules and not _has_driver():
        return 0  # importing CuPy to hear the same would take a second
    return _detect()[0]


def why_unavailable() -> str:
    """Why there is no GPU, and the remedy; empty if there is one."""
    return _detect()[1]


def get_device(index: int) -> Device:
    """GPU number ``index``. Its first use checks a small coded product against cuBLAS."""
    if device := opened.get(index):
        return device
    device = untouched(index)
    with _lock:
        if index not in opened:
            _open(device)
            opened[index] = opened[device.name] = device
    return device


def untouched(index: int) -> Device:
    """GPU number ``index``, which is asked nothing until it is used."""
    count, reason = _detect()
    if not count:
        raise DeviceError(f"cuda:{index} is not available: {reason}")
    if not 0 <= index < count:
        names = ", ".join(f"cuda:{i}" for i in range(count))
        raise DeviceError(
            f"cuda:{index} does not exist; this process sees {names} (check CUDA_VISIBLE_DEVICES)"
        )
    with _lock:
        if index not in _known:
            import cupy

            from gpucc.devices.cuda.device import CudaDevice

            _known[index] = CudaDevice(cupy, index)
        return _known[index]


def reset() -> None:
    """Forget the count and the devices, and with them CuPy. For tests that replace it."""
    global _detected
    with _lock:
        _detected = None
        opened.clear()
        _known.clear()


def _open(device: Device) -> None:
    try:
        device.available_memory()
    except DeviceError as error:
        raise DeviceError(f"{device.name} cannot be opened: {_explain(error.__cause__)}") from error
    device.prepare(np.dtype(np.float32))


def _explain(error: BaseException | None) -> str:
    # The user's own code may have initialised CUDA before a fork, unseen by us.
    if "cudaErrorInitializationError" in str(error):
        return f"{error}. The usual cause: {_FORKED}"
    if len(advice.builds()) > 1:
        return f"{error}; {advice.remedy()}"
    return f"{error}. Check that nvidia-smi lists the GPU, and install a driver as new as CuPy's CUDA"


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _detect() -> tuple[int, str]:
    global _detected
    if _detected is None:
        _detected = _count()
    return _detected


def _count() -> tuple[int, str]:
    try:
        import cupy
        from cupy import __version__ as version  # uninstalling one of two builds leaves a folder without it
    except ImportError as error:
        if error.name == "cupy" and not advice.builds():
            return 0, f"CuPy is not installed; {advice.remedy()}"
        return 0, f"CuPy failed to load ({' '.join(str(error).split())}); {advice.remedy(damaged=True)}"
    if np.lib.NumpyVersion(version) < advice.OLDEST_CUPY:
        return 0, f"CuPy {version} is too old, since gpucc needs {advice.OLDEST_CUPY}; {advice.remedy()}"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        if not cupy.cuda.runtime.driverGetVersion():
            return 0, "CuPy finds no NVIDIA driver; install one, or give the container the GPU"
        return 0, f"CuPy finds no GPU: {_explain(error)}"
    return count, "" if count else "CuPy finds no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES"


def _after_fork() -> None:
    global _lock, _detected
    _lock = threading.RLock()
    if _detected is not None and _detected[0]:
        _detected = 0, _FORKED
        # Their destructors would call into the parent's context.
        _orphans.extend(_known.values())
        _known.clear()
        opened.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
