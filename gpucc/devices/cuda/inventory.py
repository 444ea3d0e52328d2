"""What is installed, for ``gpucc doctor`` and ``gpucc bench``. Nothing here needs a working GPU."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

SOFTWARE_WARNING = "This is a software GPU, which runs on the CPU: no figure here is a timing of hardware."

# The variables that change the speed or the rounding of CUDA's work.
_VARIABLES = re.compile(
    r"CUBLAS_\w+|CUPY_(TF32|ACCELERATORS|GPU_MEMORY_LIMIT)|NVIDIA_TF32_OVERRIDE"
    r"|CUDA_(DEVICE_MAX_CONNECTIONS|LAUNCH_BLOCKING|MODULE_LOADING|MPS_ACTIVE_THREAD_PERCENTAGE)"
)


def versions() -> dict[str, str | None]:
    """The versions of CuPy and of what it loads; None for a part that is missing."""
    try:
        from cupy import __version__, cuda
    except ImportError:
        return {"CuPy": None}
    release = _asked(_driver_release)  # which only Linux tells
    return {
        "CuPy": __version__,
        **({"GPU driver": release} if release else {}),
        "CUDA driver": _asked(lambda: dotted(cuda.runtime.driverGetVersion())),
        "CUDA runtime": _asked(lambda: dotted(cuda.runtime.runtimeGetVersion())),
        "NVRTC": _asked(lambda: "{}.{}".format(*cuda.nvrtc.getVersion())),
        "cuBLAS": _asked(lambda: _cublas_version(cuda.cublas.getVersion(cuda.get_cublas_handle()))),
    }


def variables() -> dict[str, str]:
    return {name: value for name, value in sorted(os.environ.items()) if _VARIABLES.fullmatch(name)}


def narrow_types() -> list[np.dtype[Any]]:
    """The dtypes that tensor cores multiply. CuPy has bfloat16 only through ml_dtypes."""
    try:
        from ml_dtypes import bfloat16
    except ImportError:
        return [np.dtype(np.float16), np.dtype(np.int8)]
    return [np.dtype(np.float16), np.dtype(bfloat16), np.dtype(np.int8)]


def card(index: int) -> dict[str, Any]:
    """A visible GPU. ``software`` marks the emulator that the tests run on, which says so in its name."""
    import cupy

    found = _asked(lambda: cupy.cuda.runtime.getDeviceProperties(index))
    if found is None:
        return {"name": "unknown GPU", "software": False}
    name = found["name"].decode()
    return {
        "name": name,
        "software": "software gpu" in name.lower(),
        "architecture": f"sm_{found['major']}{found['minor']}",
        "multiprocessors": found["multiProcessorCount"],
        "memory_gib": round(found["totalGlobalMem"] / 2**30, 1),
    }


def describe(index: int) -> str:
    found = card(index)
    if "architecture" not in found:
        return found["name"]
    return "{name}, {architecture}, {multiprocessors} SMs, {memory_gib:.0f} GiB".format(**found)


def _driver_release() -> str | None:
    """Such as 580.65.06. CUDA itself tells only the newest version of CUDA that the driver serves."""
    found = re.search(r"\d+\.\d+(\.\d+)?", Path("/proc/driver/nvidia/version").read_text())
    return found[0] if found else None


def _asked(question: Callable[[], Any]) -> Any:
    try:
        return question()
    except (ImportError, OSError, RuntimeError):  # a library is missing, or CUDA does not start
        return None


def dotted(version: int) -> str | None:
    return f"{version // 1000}.{version % 1000 // 10}" if version else None


def _cublas_version(version: int) -> str:
    return f"{version // 10000}.{version // 100 % 100}.{version % 100}"
