"""Keeping the componentwise promise: a decoded entry stands only if its noise is small beside ``(|A||B|)ᵢⱼ``.

That sum costs as much as the product, so three lower bounds stand in for it, the cheapest first. Here all is
in units of ``‖row i of A‖·‖column j of B‖``.

1. Angles. If θ is the angle between a line's absolute values and the all-ones vector, the sum is at least
   ``cos(θᵢ + θⱼ)``. This clears dense operands from their scans alone.
2. The same sum over a sample of the inner dimension.
3. The entry's own size, less its noise.

What none of them clears is multiplied plainly, and so is as good as BLAS makes it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.codes import accuracy
from gpucc.core.promise import Promise
from gpucc.core.shapes import small_windows
from gpucc.devices import Array, Lane
from gpucc.verify.scaling import Lines, Mask, Scanned

Index = slice | NDArray[np.intp]

_LEAST_SAMPLE = 32  # guessed
_SLACK = 1.02  # guessed: for the rounding of the bounds themselves


def noise_and_need(error: Any, dtype: np.dtype[Any], promise: Promise) -> tuple[Any, Any]:
    """The noise in entries of this estimated error, and what ``(|A||B|)ᵢⱼ`` must reach for them to stand."""
    assert promise.componentwise
    noise = accuracy.decoding_noise(1.0, dtype) * error
    return noise, _SLACK * noise / promise.componentwise


class Certifier:
    """For one decoded ``c``, on its device. Its temporary arrays have about ``scratch`` entries."""

    def __init__(
        self, operands: Scanned, c: Array, lane: Lane, error: float, promise: Promise, scratch: int
    ) -> None:
        self._device, self._lane, self._scratch = operands.a.device, lane, scratch
        self._a, self._b, self._c = operands.a.array, operands.b.array, c
        self._rows, self._columns = operands.rows, operands.columns
        self.noise, self._needed = noise_and_need(error, c.dtype, promise)
        self._widest = math.acos(min(self._needed, 1.0))

    @cached_property
    def _sample(self) -> slice:
        """Of the inner dimension."""
        k = self._a.shape[2]
        count = max(_LEAST_SAMPLE, math.ceil(accuracy.sampled_share(self._needed) * k))
        return slice(0, k, max(1, k // count))

    def suspects(self, windows: Iterable[tuple[slice, slice]]) -> list[tuple[Mask, Mask]]:
        """For those windows of C in which the angles do not clear every entry, the lines in doubt."""
        if self._rows.widest_angle() + self._columns.widest_angle() < self._widest:
            return []
        masks = (self._suspect_lines(*window) for window in windows)
        return [(rows, columns) for rows, columns in masks if rows.any() and columns.any()]

    def repair(self, suspects: Iterable[tuple[Mask, Mask]], check: Callable[[], None]) -> int:
        """Recompute what cannot be certified where those lines cross, and count it. ``check`` may raise."""
        recomputed = 0
        for rows, columns in suspects:
            for count in self._repair(rows, columns):
                recomputed += count
                check()
        return recomputed

    def _suspect_lines(self, rows: slice, columns: slice) -> tuple[Mask, Mask]:
        of_rows, of_columns = self._rows.angles[:, rows], self._columns.angles[:, columns]
        masks = np.zeros(self._c.shape[1], bool), np.zeros(self._c.shape[2], bool)
        masks[0][rows] = (of_rows + of_columns.max(axis=1, keepdims=True) >= self._widest).any(axis=0)
        masks[1][columns] = (of_columns + of_rows.max(axis=1, keepdims=True) >= self._widest).any(axis=0)
        return masks

    def _repair(self, rows: Mask, columns: Mask) -> Iterator[int]:
        across = _indices(columns)
        with self._device.activate("certify"):
            scales = self._inverse_norms(self._columns, across)[:, None]
            of_b = self._sizes(self._pick(self._b[:, self._sample], slice(None), across), scales)
            down, width = _indices(rows), max(len(across), len(range(self._b.shape[1])[self._sample]))
            for items, band, _ in small_windows((len(self._c), len(down), width), max(self._scratch, width)):
                if lines := self._doubts(items, down[band], across, of_b[items], scales[items]):
                    yield self._recompute(items, *lines)

    def _doubts(
        self, items: slice, rows: Any, columns: Any, of_b: Array, column_scales: Array
    ) -> tuple[NDArray[np.intp], NDArray[np.intp]] | None:
        """Those of the rows and columns that hold an entry in doubt."""
        device, row_scales = self._device, self._inverse_norms(self._rows, rows)[items, :, None]
        of_a = self._sizes(self._pick(self._a[items, :, self._sample], rows, slice(None)), row_scales)
        bound = device.matmul(of_a, of_b)
        cleared = device.to_host(bound.min(axis=(0, 2))) >= self._needed
        if cleared.all():
            return None
        rows = rows[low := _indices(~cleared)]  # the sample clears most rows, so C is read only in these
        bound, row_scales = (self._pick(x, low, slice(None)) for x in (bound, row_scales))
        sizes = device.xp.abs(self._pick(self._c[items], rows, columns))
        sizes *= row_scales
        sizes *= column_scales
        doubts = (bound < self._needed) & (sizes < self._needed + self.noise)
        doubts &= (row_scales > 0) & (column_scales > 0)  # zero lines are exact, and special ones patched
        return rows[device.to_host(doubts.any(axis=(0, 2)))], columns[device.to_host(doubts.any(axis=(0, 1)))]

    def _recompute(self, items: slice, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> int:
        device, count, total = self._device, items.stop - items.start, 0
        step = max(1, self._scratch // (count * self._a.shape[2]))
        for some_rows in _runs(rows, step):
            a = device.adopt(self._pick(self._a[items], some_rows, slice(None)))
            for some_columns in _runs(columns, step):
                b = device.adopt(self._pick(self._b[items], slice(None), some_columns))
                block = device.adopt(
                    device.xp.empty((count, len(some_rows), len(some_columns)), self._c.dtype)
                )
                self._lane.multiply(a, b, block)[1]()
                self._c[items][self._key(some_rows, some_columns)] = block.array
                total += block.array.size
        return total

    def _inverse_norms(self, lines: Lines, chosen: NDArray[np.intp]) -> Array:
        inverses = np.where(lines.down[:, chosen] > 0, 1 / lines.norms[:, chosen], 0)
        return self._device.xp.asarray(inverses.astype(self._c.dtype.char.lower()))

    def _sizes(self, x: Array, scales: Array) -> Array:
        """Scaled absolute values. Single precision is enough, since underflow only lowers the bound."""
        return (self._device.xp.abs(x) * scales).astype(np.float32, copy=False)

    def _pick(self, x: Array, rows: Index, columns: Index) -> Array:
        return x[self._key(rows, columns)]

    def _key(self, rows: Index, columns: Index) -> tuple[Any, ...]:
        down, across = (
            x if isinstance(x, slice) else _as_slice(x) or self._device.xp.asarray(x) for x in (rows, columns)
        )
        scattered = not (isinstance(down, slice) or isinstance(across, slice))
        return slice(None), down[:, None] if scattered else down, across  # type: ignore[index]


def _indices(mask: Mask) -> NDArray[np.intp]:
    return _filled(np.flatnonzero(mask))


def _filled(lines: NDArray[np.intp]) -> NDArray[np.intp]:
    """The lines, or all from the first to the last if that is not many more: a view beats a copy."""
    return np.arange(lines[0], lines[-1] + 1) if lines[-1] - lines[0] < 1.5 * len(lines) else lines


def _as_slice(lines: NDArray[np.intp]) -> slice | None:
    return slice(int(lines[0]), int(lines[-1]) + 1) if lines[-1] - lines[0] + 1 == len(lines) else None


def _runs(lines: NDArray[np.intp], step: int) -> Iterator[NDArray[np.intp]]:
    """The lines as one view, or else in parts that are small enough to copy."""
    if len(lines) and _as_slice(lines := _filled(lines)):
        step = len(lines)
    return (lines[at : at + step] for at in range(0, len(lines), step))
