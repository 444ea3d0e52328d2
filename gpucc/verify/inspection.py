"""Checking a decoded product against its operands.

Errors are entrywise, relative to ``‖row of A‖·‖column of B‖``. Special lines are left out, since they are
multiplied directly afterwards.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc.codes import accuracy
from gpucc.core.promise import Promise
from gpucc.devices import Buffer, Lane
from gpucc.verify.projection import probe, relative, suspect_rows
from gpucc.verify.scaling import Mask, Scanned, safe_range

Indices = NDArray[np.intp]

SAMPLE_MARGIN = 2.5  # guessed: how much worse than the sampled entries the worst one may be
_SAMPLED_LINES, _SAMPLED_ITEMS = 24, 4  # guessed
_COLUMN_CHUNK_BYTES = 32 << 20  # guessed
_rng = np.random.default_rng()


class Entry(NamedTuple):
    """An entry of C, and its measured error."""

    error: float = 0.0
    item: int = 0
    row: int = 0
    column: int = 0


def _sample(size: int, count: int) -> Indices:
    return np.arange(size) if size <= count else (_rng.random(count) * size).astype(np.intp)


def may_round_too_far(dtype: np.dtype[Any], k: int, tolerance: float) -> bool:
    """Plain products are as good as BLAS makes them. In single precision that may not be good enough."""
    return dtype.char in "fF" and k * accuracy.roundoff(dtype) > tolerance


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
        self._a, self._b, self._c = operands.a.array, operands.b.array, c.array
        self._rows, self._columns = operands.rows, operands.columns
        self._shape = *self._a.shape, self._b.shape[2]
        self._double = np.promote_types(self._c.dtype, np.float64)

    def worst(self, promise: Promise, amplification: float, *, decoded: bool = True) -> Entry:
        """The worst entry that the promise's checks find, if rounding errors have grown so many times."""
        worst, k = self._spot_check() if decoded else Entry(), self._shape[2]
        if not promise.verify:
            return worst
        estimate = amplification * accuracy.product_error(self._c.dtype, k)
        return max(worst, self._project(estimate, promise.normwise(k)))

    def _spot_check(self) -> Entry:
        """The worst of a small random sample of entries, recomputed in double precision."""
        batch, m, _, n = self._shape
        count = _SAMPLED_LINES if batch == 1 else _SAMPLED_LINES // 2
        return self._worst(_sample(batch, _SAMPLED_ITEMS), _sample(m, count), _sample(n, count))

    def _project(self, estimate: float, tolerance: float) -> Entry:
        """The worst entry in the rows that a random ``projection`` finds suspect."""
        self._lane.wait(self._buffers[2])
        xp, rows, columns = self._device.xp, self._rows, self._columns
        weights = probe(_rng, columns.down, columns.norms == 0)
        with self._device.activate(), np.errstate(all="ignore"):
            b, c = self._b, self._c
            if columns.special.any():
                skipped = xp.asarray(columns.special[:, None, :])
                b, c = xp.where(skipped, 0, b), xp.where(skipped, 0, c)
            x = xp.asarray(weights[:, :, None].astype(c.dtype))
            times = self._device.matmul
            residuals = self._device.to_host(abs(times(c, x) - times(self._a, times(b, x))))
            scores = relative(residuals[:, :, 0], rows.norms, rows.special)
        _, _, k, n = self._shape
        items, lines = np.unravel_index(suspect_rows(scores, estimate, tolerance, n), scores.shape)
        step = max(1, _COLUMN_CHUNK_BYTES // (k * self._double.itemsize))
        return max(
            (
                self._worst(np.array([item]), lines[items == item], np.arange(at, min(at + step, n)))
                for item in np.unique(items)
                for at in range(0, n, step)
            ),
            default=Entry(),
        )

    @np.errstate(all="ignore")
    def _worst(self, items: Indices, rows: Indices, columns: Indices) -> Entry:
        by_row, by_column = (items[:, None], rows), (items[:, None], columns)
        skipped: Mask | bool = False
        if not (self._rows.ordinary and self._columns.ordinary):
            skipped = self._rows.special[by_row][:, :, None] | self._columns.special[by_column][:, None, :]
        norms = self._rows.norms[by_row][:, :, None] * self._columns.norms[by_column][:, None, :]
        errors = relative(self._lane.errors_at(*self._buffers, items, rows, columns), norms, skipped)
        item, row, column = np.unravel_index(errors.argmax(), errors.shape)
        return Entry(float(errors[item, row, column]), int(items[item]), int(rows[row]), int(columns[column]))
