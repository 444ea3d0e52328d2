"""The CUDA sources, and the kernel instances that the host code can ask for."""

from __future__ import annotations

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

C_TYPES = {
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    np.dtype(np.complex64): "Complex<float>",
    np.dtype(np.complex128): "Complex<double>",
}
OPTIONS = ("--std=c++17",)
GROUP_SIZES = (4, 16)  # how many outputs a thread of encode or decode keeps in registers

_FILES = ("common.cuh", "combine.cuh", "scan.cu", "encode.cu", "decode.cu", "copy.cu")


@functools.cache
def source() -> str:
    """All the kernels as one text. CuPy's disk cache would not notice a change in an included file."""
    package = Path(__file__).resolve().parents[2]
    # A wheel has the sources inside the package; a checkout has them beside it.
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    return "".join(
        f'#line 1 "{name}"\n'
        + re.sub(r'(?m)^#(include ".*"|pragma once)$', "", (folder / name).read_text(encoding="ascii"))
        for name in _FILES
    )


def instance(kernel: str, dtype: np.dtype[Any], vector: bool, group: int | None = None) -> str:
    """The C++ name of one instance of a kernel template."""
    return f"{kernel}<{C_TYPES[dtype]}, {'true' if vector else 'false'}{f', {group}' if group else ''}>"


def instances(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """Every instance that operations on ``dtype`` can launch. They are compiled together."""
    # The later passes of a scan read float64 partial norms, whatever the dtype.
    names = {instance("column_norms", np.dtype(np.float64), False)}
    for vector in (False, True):
        names |= {instance(name, dtype, vector) for name in ("row_norms", "column_norms", "copy_window")}
        names |= {
            instance(name, dtype, vector, size) for name in ("encode", "decode") for size in GROUP_SIZES
        }
    return tuple(sorted(names))
