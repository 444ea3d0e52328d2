"""Which calls are best handed straight to ``numpy.matmul``. Deciding must cost about a microsecond."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucc.devices import CPU
from gpucc.engine import Runtime
from gpucc.frontend.integers import numpy_is_faster

# Products that gain nothing from our conversions: NumPy gives them to BLAS, or they are in long double.
_AS_THEY_ARE = "fdFDgG"
# NumPy's float16 loop does this many multiplications in the time that the way through float32 takes to start.
_FEW_IN_FLOAT16 = 25_000


def suits_numpy(runtime: Runtime, a: np.ndarray, b: np.ndarray, options: dict[str, Any]) -> bool:
    """Whether NumPy is plainly the best way. Bad shapes may get either answer, since both ways raise."""
    first, second = a.dtype.char, b.dtype.char
    as_they_are = (first in _AS_THEY_ARE or second in _AS_THEY_ARE) and "dtype" not in options
    if as_they_are and runtime.always_direct:
        return True
    left, right = a.shape, b.shape
    if not (left and right and a.size) or "axes" in options:
        return False
    if len(right) > 2 and left[:-2] == right[:-2]:
        multiplications = a.size * right[-1]
    else:
        multiplications = a.size * b.size // left[-1]  # too many if the stacks share only some axes
    if as_they_are:
        small = True
    elif first == "e" or second == "e" or "dtype" in options:
        small = multiplications < _FEW_IN_FLOAT16
    else:
        small = numpy_is_faster(multiplications, a.size + b.size)
    return small and (runtime.always_direct or runtime.is_direct(2.0 * multiplications, CPU))
