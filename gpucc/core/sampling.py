"""What samples of the operands foretell: sums that will round badly, and entries that noise would drown."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes.accuracy import DOUBLE_ROUNDOFF
from gpucc.core.shapes import small_windows
from gpucc.core.stack import Stack
from gpucc.devices import CPU
from gpucc.devices.base import FROM_EACH_LINE, REPEATS, Survey

# All of these are guessed.
_SHORT_RUN = 16
_LINES, _INNER = 12, 256
_MOST_IMBALANCE = 16
_MOST_UNCERTIFIED = 0.02  # scattered over a tile, so many entries have nearly all of it recomputed


def survey(stack: Stack, axis: int, roundoff: float | None) -> Callable[[], Survey]:
    """Start finding whether any line along ``axis`` holds many nearly equal entries, apart from zeros.

    Where such a row meets such a column, the sum rounds the same way at every step, so its error grows with k
    and not with √k. Entries count as equal if they differ by less than the last digit of such a sum, and
    never without a ``roundoff``. A GPU does this by itself, and notices fractions too.
    """
    places, closeness = _places(stack.shape[axis], roundoff)
    if (x := stack.view) is not None and (
        started := stack.device.survey(x if axis == 2 else x.transpose(0, 2, 1), places, closeness)
    ):
        return started
    if roundoff is None:
        return lambda: Survey(False)
    lines = stack.shape[0], stack.shape[3 - axis]
    samples = (
        sample(stack, (items, some, inner) if axis == 2 else (items, inner, some))
        for items, some in small_windows(lines, 1 << 10 if stack.device is CPU else 1 << 18)
        for inner in places
    )
    first = list(islice(samples, len(places)))

    def found(values: NDArray[Any]) -> bool:
        values = np.ascontiguousarray(values if axis == 2 else values.mT)
        values.sort()
        close = abs(values[:, :, 1:] - values[:, :, :-1]) < closeness * abs(values[:, :, 1:])
        return bool(np.count_nonzero(close) >= REPEATS and close.sum(axis=2).max() >= REPEATS)

    return lambda: Survey(any(found(receive()) for receive in chain(first, samples)))


@lru_cache(maxsize=256)
def _places(k: int, roundoff: float | None) -> tuple[list[slice], float]:
    """The samples of a line of this length, and the share by which nearly equal entries differ at most."""
    if roundoff is None:
        return [slice(0, 1)], 0.0
    places = [_spread(k, FROM_EACH_LINE)]
    if roundoff > DOUBLE_ROUNDOFF and k > FROM_EACH_LINE * _SHORT_RUN:
        # In single precision even a run that falls between those places can do harm.
        places.append(slice(k // 3, k // 3 + REPEATS + 1))
    return places, roundoff * max(8, k / 2)


def overlap(a: Stack, b: Stack) -> float:
    """A share of ``‖aᵢ‖‖bⱼ‖`` that ``(|A||B|)ᵢⱼ`` seldom falls below."""
    looks = _look_at_lines(a), _look_at_lines(b.transposed())
    (of_a, live_rows), (of_b, live_columns) = (look() for look in looks)
    scales = np.outer(np.linalg.norm(of_a, axis=1), np.linalg.norm(of_b, axis=1))
    shares = np.where(
        np.outer(live_rows, live_columns), np.nan_to_num(blas.matmul(of_a, of_b.T) / scales, posinf=0), 1.0
    )
    return float(np.sort(shares, axis=None)[int(_MOST_UNCERTIFIED * shares.size)])


def looks_whole(stack: Stack) -> NDArray[np.bool_]:
    """For each matrix, whether a sample holds whole numbers alone."""
    batch, m, k = stack.shape
    values = sample(stack, (slice(0, batch), _spread(m, _LINES), _spread(k, _INNER)))()
    return np.asarray((np.rint(values) == values).all(axis=(1, 2)))


def is_balanced(stack: Stack) -> bool:
    """Whether each complex row's real and imaginary parts are of like size.

    Three real products put the rounding error of the larger part into the smaller one.
    """
    for items, rows in small_windows(stack.shape[:2], 1 << 12):
        values = sample(stack, (items, rows, _spread(stack.shape[2], FROM_EACH_LINE)))()
        real, imaginary = (abs(part).max(axis=2) for part in (values.real, values.imag))
        if not (np.maximum(real, imaginary) <= _MOST_IMBALANCE * np.minimum(real, imaginary)).all():
            return False
    return True


def sample(stack: Stack, window: tuple[slice, ...]) -> Callable[[], NDArray[Any]]:
    """Start fetching a small window, which comes to the host in double precision."""
    with stack.device.activate():
        receive = stack.device.to_host_later(stack.read(window))
    return lambda: receive().astype(np.complex128 if stack.dtype.kind == "c" else np.float64)


def _look_at_lines(stack: Stack) -> Callable[[], tuple[NDArray[Any], NDArray[np.bool_]]]:
    """The sizes of some entries of a few rows, and which of those rows are not zero. Zeros decode exactly."""
    (_, m, k), first = stack.shape, slice(0, 1)
    receive = sample(stack, (first, _spread(m, _LINES), _spread(k, _INNER)))

    def lines() -> tuple[NDArray[Any], NDArray[np.bool_]]:
        sizes = abs(receive()[0])
        live = sizes.any(axis=1)
        if not live.all() and stack.view is not None:
            return sizes, stack.device.to_host(stack.view[:1, _spread(m, _LINES)])[0].any(axis=1)
        return sizes, np.ones_like(live)

    return lines


def _spread(size: int, count: int) -> slice:
    """At most ``count`` places, evenly spread."""
    step = max(1, size // count)
    return slice(step // 2, min(size, step * count), step)
