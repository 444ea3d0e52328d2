"""The types in which two files' numbers are multiplied."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.errors import SettingError
from gpucc.files.contents import Contents

Pair = tuple[NDArray[Any], NDArray[Any]]


def convert(array: NDArray[Any], name: str) -> NDArray[Any]:
    """``array`` in the dtype called ``name``. Floats may be rounded; no other change of value is allowed."""
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc":
        raise SettingError(f"--dtype {name} is not a numeric type such as float32, complex128 or int64")
    if dtype == array.dtype:
        return array
    with np.errstate(all="ignore"):
        converted = (array if dtype.kind == "c" else array.real).astype(dtype)
        changed = np.isfinite(converted) != np.isfinite(array) if dtype.kind in "fc" else converted != array
    if array.dtype.kind == "c" and dtype.kind != "c":
        changed |= array.imag != 0
    if changed.any():
        raise SettingError(f"--dtype {name} cannot hold the entry {array[changed][0]}; choose a wider type")
    return converted


def guard_overflow(a: Contents, b: Contents, *, chosen: bool) -> tuple[Pair, list[str]]:
    """The operands, and a note if their integer product overflows.

    Integers wrap, as NumPy's do, where the files or the user (``chosen``) named their width. Text names none,
    so nobody asked for wrapping, and its product is taken in float64 instead.
    """
    dtype = np.result_type(a.array, b.array)
    if dtype.kind not in "iu" or not _overflows(a.array, b.array, np.iinfo(dtype)):
        return (a.array, b.array), []
    if chosen or (a.typed and b.typed):
        note = f"the product overflows {dtype} and wraps around, as NumPy's does; --dtype float64 avoids that"
        return (a.array, b.array), [note]
    floats = a.array.astype(np.float64), b.array.astype(np.float64)
    return floats, [f"the product overflows {dtype}, so it is computed in float64"]


def _overflows(a: NDArray[Any], b: NDArray[Any], limits: np.iinfo[Any]) -> bool:
    if not a.size or not b.size:
        return False
    peak_a, peak_b = (max(int(x.max()), -int(x.min())) for x in (a, b))
    if peak_a * peak_b * a.shape[-1] <= limits.max:
        return False
    estimate = blas.matmul(a, b, dtype=np.float64)
    # The largest 64-bit integers round up to a power of two, which is out of range.
    return bool(estimate.max() >= limits.max + 1 or estimate.min() < limits.min)
