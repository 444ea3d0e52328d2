"""The settings by which cuBLAS would round more than the accuracy promises allow."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from gpucc.errors import DeviceError

_SWITCHES = {"f": "CUBLAS_EMULATE_SINGLE_PRECISION", "d": "CUBLAS_EMULATE_DOUBLE_PRECISION"}
_BITS = "CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT"
_SPECIAL_VALUES = "CUBLAS_EMULATION_SPECIAL_VALUES_SUPPORT_MASK"  # bit 0: infinities, bit 1: NaN
FULL_REDUCTIONS = 16  # CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION, a flag of the math mode
_TF32_OVERRIDE = "NVIDIA_TF32_OVERRIDE"


def compute_type(cublas: Any, dtype: np.dtype[Any], math_mode: int = 0) -> int:
    """How cuBLAS is to multiply and add entries of ``dtype``, on a handle in that mode."""
    if dtype.char in "dD":
        return cublas.CUBLAS_COMPUTE_64F
    if dtype.char == "b":
        return cublas.CUBLAS_COMPUTE_32I
    # The variable, or a mode that the caller has left on the thread's handle, can turn TF32 on inside cuBLAS.
    # The pedantic type prescribes the precision. Narrow operands have no digits to lose.
    if dtype.char in "fF" and (math_mode or _is_on(_TF32_OVERRIDE)):
        return cublas.CUBLAS_COMPUTE_32F_PEDANTIC
    return cublas.CUBLAS_COMPUTE_32F


def emulation_switch(dtype: np.dtype[Any]) -> str | None:
    """The variable that lets cuBLAS build products in ``dtype`` from narrower ones, if it is set."""
    switch = _SWITCHES.get(dtype.char.lower())
    return switch if switch and _is_on(switch) else None


def refuse_inexact_emulation(name: str, dtype: np.dtype[Any]) -> None:
    """Left to itself, cuBLAS emulates with as many bits as the operands need. Two variables stop that."""
    if objection := _objection(dtype):
        raise DeviceError(f"{name} cannot keep the accuracy promise in {dtype}: {objection}")


def describe() -> dict[str, str]:
    """What the environment asks of cuBLAS, and what gpucc makes of it."""
    double = np.dtype(np.float64)
    asked = " and ".join(filter(_is_on, ("CUPY_TF32", _TF32_OVERRIDE)))
    if not (switch := emulation_switch(double)):
        emulation = "off"
    elif objection := _objection(double):
        emulation = f"refused: {objection}"
    else:
        emulation = f"allowed by {switch}, with as many bits as cuBLAS finds that the operands need"
    return {"TF32": f"off for gpucc, despite {asked}" if asked else "off", "float64 emulation": emulation}


def _objection(dtype: np.dtype[Any]) -> str | None:
    if not (switch := emulation_switch(dtype)):
        return None
    if dtype.char in "dD" and os.environ.get(_BITS):
        variable, effect = _BITS, "rounds away the small entries of a row or column"
    elif not _keeps_special_values():
        variable, effect = _SPECIAL_VALUES, "may turn NaN and infinity into ordinary numbers"
    else:
        return None
    return f"with {variable}={os.environ[variable]}, cuBLAS's emulation {effect}; unset that, or {switch}"


def _keeps_special_values() -> bool:
    try:
        return int(os.environ.get(_SPECIAL_VALUES) or "3", 0) & 3 == 3
    except ValueError:
        return False


def _is_on(variable: str) -> bool:
    return os.environ.get(variable, "") not in ("", "0")
