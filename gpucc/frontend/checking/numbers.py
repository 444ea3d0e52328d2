"""Any array of numbers as a NumPy or CuPy array, with the precision of the type that it came in."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices import CPU, Array, Device, device_of, gpu_count
from gpucc.frontend.foreign import refuse_sparse
from gpucc.frontend.operands import as_array, is_tensor

_FLOAT32 = np.dtype(np.float32)


class Precision(NamedTuple):
    """Of a floating type, by ``numpy.finfo``'s names."""

    eps: Any
    tiny: Any
    max: Any

    @classmethod
    def of(cls, info: Any) -> Precision:
        return cls(
            *(x if isinstance(x, np.longdouble) else float(x) for x in (info.eps, info.tiny, info.max))
        )


SINGLE = Precision.of(np.finfo(np.float32))
BFLOAT16 = Precision(2.0**-7, SINGLE.tiny, (2 - 2.0**-7) * 2.0**127)


class Numbers(NamedTuple):
    array: Array  # in one of NumPy's own types
    precision: Precision | None  # None for integers


def read(name: str, x: Any) -> Numbers:
    if isinstance(x, Numbers):
        return x
    refuse_sparse(x)
    if is_tensor(x):
        return _from_tensor(x.detach() if x.is_cuda and gpu_count() else x.detach().cpu())
    array = np.asarray(x) if (plain := as_array(x)) is None else plain
    if array.dtype.kind in "biu":
        return Numbers(array, None)
    if issubclass(array.dtype.type, np.inexact):
        return Numbers(array, Precision.of(np.finfo(array.dtype)))
    if array.dtype.type.__module__ != "ml_dtypes":
        raise TypeError(
            f"{name} is of dtype {array.dtype}, and check takes numbers; cast it to a numeric type"
        )
    if "int" in array.dtype.name:
        return Numbers(array.astype(np.int8), None)
    wide = np.dtype(np.complex64) if "complex" in array.dtype.name else _FLOAT32
    with (device := device_of(array)).activate():
        return Numbers(device.cast(array, wide), Precision.of(sys.modules["ml_dtypes"].finfo(array.dtype)))


def _from_tensor(x: Any) -> Numbers:
    torch = sys.modules["torch"]
    if not (x.is_floating_point() or x.is_complex()):
        return Numbers(as_array(x), None)
    wide = x.to(torch.complex64 if x.is_complex() else torch.float32) if x.dtype.to_real().itemsize < 4 else x
    return Numbers(as_array(wide), Precision.of(torch.finfo(x.dtype)))


def on_one_device(arrays: list[Array], *, host: bool) -> tuple[Device, list[Array]]:
    """The arrays where they are, if that is one place; else, or if asked, on the host."""
    devices = [device_of(x) for x in arrays]
    if not host and len(set(devices)) == 1:
        return devices[0], arrays
    moved = []
    for device, x in zip(devices, arrays, strict=True):
        with device.activate():
            moved.append(device.to_host(x))
    return CPU, moved
