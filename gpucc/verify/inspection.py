"""Checking a decoded product against its operands, and finding the results at fault.

Errors are entrywise, relative to ``‖row of A‖·‖column of B‖``. Special lines are left out, since they are
multiplied directly afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes import Point, Scheme, accuracy
from gpucc.devices import Array, Buffer, Lane
from gpucc.tasks.members import Member
from gpucc.tasks.state import Result
from gpucc.verify.scaling import Scanned, safe_range

Indices = NDArray[np.intp]

SAMPLE_MARGIN = 2.5  # how much worse than the sampled entries the worst one may be

_SAMPLED_LINES = 24
_SAMPLED_ITEMS = 4
SUSPECT_ROWS = 8
OUTLIER = 10  # medians of the residuals' sizes: 6.7 standard deviations if they are normal
_COLUMN_CHUNK_BYTES = 32 << 20

_rng = np.random.default_rng()


class Entry(NamedTuple):
    """An entry of C, and its measured error."""

    error: float = 0.0
    item: int = 0
    row: int = 0
    column: int = 0


def _sample(size: int, count: int) -> Indices:
    return np.arange(size) if size <= count else _rng.integers(size, size=count)


def plain_error(lane: Lane, a: Buffer, b: Buffer, c: Buffer, *, fixed: bool) -> float:
    """The worst of a few entries of a single-precision product of plain tiles. It needs no scan.

    Runs of equal entries make BLAS round the same way at every step, past the promise if they are long.
    The entries are random unless ``fixed``.
    """
    least, most = safe_range(c.array.dtype)
    # Neighbouring lines, since scattered columns would cost a cache line for each entry.
    item, row, column = (size // 2 if fixed else int(_rng.integers(size)) for size in c.array.shape)
    rows, columns = slice(max(0, row - 4), row + 4), slice(max(0, column - 4), column + 4)
    with np.errstate(all="ignore"):
        errors, scales = lane.errors_in(a, b, c, item, rows, columns)
        return float(np.where((least < scales) & (scales < most), errors / scales, 0).max())


class Inspector:
    """Looks at one assembled ``c``. The heavy work stays on the product's device."""

    def __init__(self, operands: Scanned, c: Buffer, lane: Lane) -> None:
        self._buffers, self._device, self._lane = (operands.a, operands.b, c), c.device, lane
        self._a, self._b, self._c = (buffer.array for buffer in self._buffers)
        self._rows, self._columns = operands.rows, operands.columns
        self._shape = *self._a.shape, self._b.shape[2]
        self._double = np.promote_types(self._c.dtype, np.float64)

    def spot_check(self) -> Entry:
        """The worst of a small random sample of entries, recomputed in double precision."""
        batch, m, _, n = self._shape
        count = _SAMPLED_LINES if batch == 1 else _SAMPLED_LINES // 2
        return self._worst(_sample(batch, _SAMPLED_ITEMS), _sample(m, count), _sample(n, count))

    def project(self, estimate: float, tolerance: float) -> Entry:
        """Freivalds' check: compare ``C·x`` with ``A·(B·x)``, then recompute the rows that differ most.

        With x random in B's equilibrated units and of unit norm, rounding moves a row's residual by less
        than ``estimate``, and one entry's error e moves it by about ``e / √n``. Rounding is mostly far
        below the estimate, so a row that stands out from the others is recomputed too.
        """
        self._lane.wait(self._buffers[2])
        xp, rows, columns = self._device.xp, self._rows, self._columns
        draw = _rng.uniform(1, 2, columns.down.shape) * _rng.choice([-1.0, 1.0], columns.down.shape)
        draw /= np.linalg.norm(draw, axis=1, keepdims=True)
        # A zero column should give zeros; weigh it like the smallest other one.
        heaviest = columns.down.max(axis=1, keepdims=True)
        weights = np.where(columns.norms == 0, np.where(heaviest > 0, heaviest, 1.0), columns.down)
        with self._device.activate(), np.errstate(all="ignore"):
            b, c = self._b, self._c
            if columns.special.any():
                skipped = xp.asarray(columns.special[:, None, :])
                b, c = xp.where(skipped, 0, b), xp.where(skipped, 0, c)
            x = xp.asarray((draw * weights)[:, :, None].astype(c.dtype))
            times = self._device.matmul
            residuals = self._device.to_host(abs(times(c, x) - times(self._a, times(b, x))))
            scores = relative(residuals[:, :, 0], rows.norms, rows.special)
        _, _, k, n = self._shape
        unusual = max(OUTLIER * float(np.median(scores)), tolerance / math.sqrt(n))
        suspects = np.flatnonzero(scores > min(2 * estimate, unusual))
        suspects = suspects[np.argsort(scores.flat[suspects])[-SUSPECT_ROWS:]]
        items, lines = np.unravel_index(suspects, scores.shape)
        step = max(1, _COLUMN_CHUNK_BYTES // (k * self._double.itemsize))
        return max(
            (
                self._worst(np.array([item]), lines[items == item], np.arange(at, min(at + step, n)))
                for item in np.unique(items)
                for at in range(0, n, step)
            ),
            default=Entry(),
        )

    @blas.guarded
    def culprits(self, entry: Entry, scheme: Scheme, results: Mapping[Point, Result]) -> set[Member]:
        """The workers whose results, where they feed ``entry``, are off by more than rounding can explain."""
        _, m, k, n = self._shape
        height, width, depth = -(-m // scheme.rows), -(-n // scheme.columns), -(-k // scheme.inner)
        row, column = sorted(entry[2:]) if scheme.upper_only else entry[2:]  # a mirrored entry's source
        row, column = row % height, column % width
        rows, columns = np.arange(row, m, height), np.arange(column, n, width)
        row_scales, column_scales = self._rows.down[entry.item, rows], self._columns.down[entry.item, columns]

        def blocks(lines: Array, scales: NDArray[np.float64], count: int) -> NDArray[Any]:
            padded = np.zeros((count, depth * scheme.inner), self._double)
            padded[: len(scales), :k] = np.where(scales[:, None] > 0, self._device.to_host(lines), 0)
            padded[: len(scales)] *= scales[:, None]
            return padded.reshape(count * scheme.inner, depth)

        with self._device.activate():
            a = blocks(self._a[entry.item, row::height], row_scales, scheme.rows)
            b = blocks(self._b[entry.item, :, column::width].T, column_scales, scheme.columns)
        steps = depth + scheme.inner * (scheme.rows + scheme.columns) + 8
        found = set()
        for point, result in results.items():
            scale = 1.0
            if tile := scheme.tiles.get(point):
                if tile[0] >= len(rows) or tile[1] >= len(columns):
                    continue
                at_row, at_column = (entry.item, rows[tile[0]]), (entry.item, columns[tile[1]])
                if self._rows.special[at_row] or self._columns.special[at_column]:
                    continue
                scale = row_scales[tile[0]] * column_scales[tile[1]] or 1.0
            alpha, beta = scheme.coefficients([point])
            of_a, of_b = alpha[0].ravel(), beta[0].T.ravel()
            slack = (
                2
                * steps
                * accuracy.roundoff(self._c.dtype)
                * float((abs(of_a) @ abs(a)) @ (abs(of_b) @ abs(b)))
            )
            # Each step may also underflow, in an operand or in the sum, and a GPU flushes that to zero.
            units = (
                row_scales[tile[0]] + column_scales[tile[1]] + scale
                if tile
                else abs(of_a).sum() * abs(of_b).sum() + 1
            )
            slack += 4 * steps * float(np.finfo(self._c.dtype).tiny) * (1 + units)
            source = result.buffer
            with source.device.activate():
                value = source.device.to_host(source.array[entry.item, row, column : column + 1].copy())
            if not abs(complex(value[0]) * scale - (of_a @ a) @ (of_b @ b)) <= slack:
                found.add(result.task.member)
        return found

    def _worst(self, items: Indices, rows: Indices, columns: Indices) -> Entry:
        by_row, by_column = (items[:, None], rows), (items[:, None], columns)
        with np.errstate(all="ignore"):
            errors = relative(
                self._lane.errors_at(*self._buffers, items, rows, columns),
                self._rows.norms[by_row][:, :, None] * self._columns.norms[by_column][:, None, :],
                self._rows.special[by_row][:, :, None] | self._columns.special[by_column][:, None, :],
            )
        item, row, column = np.unravel_index(errors.argmax(), errors.shape)
        return Entry(float(errors[item, row, column]), int(items[item]), int(rows[row]), int(columns[column]))


def relative(
    errors: NDArray[Any], norms: NDArray[np.float64], skipped: NDArray[np.bool_] | bool = False
) -> NDArray[Any]:
    """``errors / norms``, where 0/0 is fine and NaN is as bad as can be."""
    ratios = np.where(skipped | (errors == 0), 0.0, errors / norms)
    return np.where(np.isnan(ratios), math.inf, ratios)
