"""Checks of numeric settings, with errors that name the value and the remedy."""

from __future__ import annotations

import math
from numbers import Integral, Real

from gpucc.errors import SettingError


def number(name: str, value: object, *, least: float | None = None) -> float:
    """A finite number: positive, or at least ``least``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and (real > 0 if least is None else real >= least):
            return real
    wanted = "above 0" if least is None else f"of at least {least:g}"
    raise SettingError(f"{name}={value!r} is out of range; use a finite number {wanted}")


def whole(name: str, value: object, *, least: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise SettingError(f"{name}={value!r} is out of range; use a whole number of at least {least}")
