"""What ``numpy.matmul`` would make of a call: its errors, its dtype and its memory order.

The rules are not restated here. NumPy is asked, with miniatures of the arrays that cost nothing to multiply.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices import Array


class Verdict(NamedTuple):
    dtype: np.dtype[Any]  # in which the product is taken, whatever ``out`` holds
    order: tuple[int, ...] | None  # the result's axes from the slowest to the fastest; None is row-major


def consult(a: Array, b: Array, out: Array | None, options: Mapping[str, Any]) -> Verdict:
    """Raise what ``numpy.matmul(a, b, out, **options)`` would raise, or describe its result."""
    if out is None and not options and 0 < a.ndim < 3 and 0 < b.ndim < 3 and a.shape[-1] == b.shape[0]:
        return Verdict(np.matmul.resolve_dtypes((a.dtype, b.dtype, None))[2], None)

    arrays = [a, b] if out is None else [a, b, out]
    if options.get("order") in ("A", "a"):
        options = {**options, "order": "F" if all(x.flags.f_contiguous for x in arrays) else "C"}
    # Shapes matter only through which lengths are 0, 1 or equal, so each is replaced by its rank.
    lengths = sorted({0, 1}.union(*(x.shape for x in arrays)))
    try:
        result = np.matmul(*(_miniature(x, lengths) for x in arrays), **options)
    except ValueError:
        result = None
    if result is None:
        # Fail again at full size, so that the message has the caller's lengths.
        result = np.matmul(*(_like(x, x.shape, [0] * x.ndim) for x in arrays), **options)
    if out is None:
        return Verdict(result.dtype, tuple(sorted(range(result.ndim), key=lambda i: -result.strides[i])))
    typing = {key: options[key] for key in ("dtype", "signature", "casting") if key in options}
    return Verdict(np.matmul(np.empty(0, a.dtype), np.empty(0, b.dtype), **typing).dtype, None)


def stand_in(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """Zeros that take no memory, for NumPy to find fault with."""
    return np.ndarray(shape, dtype, np.zeros(1, dtype), strides=(0,) * len(shape))


def _miniature(x: Array, lengths: list[int]) -> np.ndarray:
    steps = sorted({0, *map(abs, x.strides)})
    return _like(x, [lengths.index(n) for n in x.shape], [steps.index(abs(s)) for s in x.strides])


def _like(x: Array, shape: list[int], steps: list[int]) -> np.ndarray:
    """Zeros of ``x``'s dtype, on as little memory as strides of ``steps`` entries need."""
    memory = np.zeros(1 + sum(n * step for n, step in zip(shape, steps, strict=True)), x.dtype)
    like = np.ndarray(shape, x.dtype, memory, strides=[step * x.dtype.itemsize for step in steps])
    like.flags.writeable = not isinstance(x, np.ndarray) or x.flags.writeable
    return like
