"""The search for wrong entries in a floating-point product. Whole matrices stay on their device."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices import CPU, Array, Device
from gpucc.frontend.checking.outcome import WrongEntry
from gpucc.frontend.checking.tolerance import Tolerance

Indices = NDArray[np.intp]

# All of these are guessed.
SMALL = 1 << 24  # with no more terms than this, a product is as soon multiplied again whole
_FIRST_ROWS, _MOST_ROWS = 16, 256  # of each matrix, multiplied again in one round
_NARROW_GROUPS = 32  # a narrow C is noisy, so its columns are projected in groups, each with less noise
_FEW = 64  # so many entries are judged sooner than |A||B| is known
_AT_ONCE = 1 << 18  # entries of a temporary array


class FloatSearch:
    """Iterating gives the wrong entries of ``c``. The three are stacks of matrices on ``device``."""

    def __init__(self, device: Device, a: Array, b: Array, c: Array, tolerance: Tolerance) -> None:
        self._device, self._tolerance = device, tolerance
        self._work = np.result_type(a.dtype, b.dtype, c.dtype, np.float32)
        self._real = np.promote_types(np.finfo(self._work).dtype, np.float64)
        self._a, self._b, self._c = (device.cast(x, self._work) for x in (a, b, c))
        # A line is special if it holds a NaN or an infinity.
        self._row_norms, self._special_rows = self._norms(self._a)
        self._column_norms, self._special_columns = self._norms(self._b.transpose(0, 2, 1))

    def __iter__(self) -> Iterator[WrongEntry]:
        yield from self._in_special_lines()
        (batch, m, k), n = self._a.shape, self._b.shape[2]
        whole = m * k * n <= SMALL or m <= _FIRST_ROWS
        scores = np.full((batch, m), np.inf) if whole else self._scores()
        ranking = np.argsort(-scores, axis=1)
        start, count, suspicious = 0, m if whole else _FIRST_ROWS, True
        while start < m and (suspicious or np.isinf(scores[np.arange(batch), ranking[:, start]]).any()):
            suspicious = False
            for entry in self._in_rows(ranking[:, start : start + count]):
                suspicious = True
                yield entry
            start, count = start + count, min(2 * count, _MOST_ROWS)

    def _norms(self, lines: Array) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """The 2-norms along the last axis, and which lines are special."""
        if self._device is CPU:
            parts = (lines.real, lines.imag) if lines.dtype.kind == "c" else (lines,)
            norms = np.sqrt(sum(np.einsum("ijk,ijk->ij", part, part) for part in parts))
        else:
            norms = self._device.to_host(self._device.xp.linalg.norm(lines, axis=2))
        info, special = np.finfo(self._work), np.zeros(norms.shape, bool)
        unsure = np.nonzero(~((np.sqrt(info.tiny) / info.eps < norms) & (norms < np.inf)))
        norms = norms.astype(self._real)
        for some in _in_steps(unsure, lines.shape[2]):  # their squares may have overflowed or underflowed
            values = self._device.to_host(lines[some])
            sizes = abs(values.astype(np.result_type(values, self._real)))
            largest = sizes.max(axis=1, initial=0)
            norms[some] = largest * np.linalg.norm(sizes / np.where(largest > 0, largest, 1)[:, None], axis=1)
            special[some] = ~np.isfinite(values).all(axis=1)
        return norms, special

    def _in_special_lines(self) -> Iterator[WrongEntry]:
        """No entry of C that such a line feeds can be finite."""
        for some in _in_steps(np.nonzero(self._special_rows), self._c.shape[2]):
            line, columns = np.nonzero(np.isfinite(self._device.to_host(self._c[some])))
            yield from self._judged(some[0][line], some[1][line], columns)
        for some in _in_steps(np.nonzero(self._special_columns), self._c.shape[1]):
            finite = np.isfinite(self._device.to_host(self._c.transpose(0, 2, 1)[some]))
            line, rows = np.nonzero(finite & ~self._special_rows[some[0]])
            yield from self._judged(some[0][line], rows, some[1][line])

    def _scores(self) -> NDArray[Any]:
        """How far ``C·x`` is from ``A·(B·x)`` in each row, beside the noise that is to be expected there.

        A row that cannot be projected, since something in it has overflowed, scores infinity.
        """
        device, tolerance, (batch, _, n) = self._device, self._tolerance, self._b.shape
        weights, groups = self._weights(), _NARROW_GROUPS if tolerance.narrow else 1
        rng = np.random.default_rng()
        x = np.zeros((batch, n, groups), self._work)
        x[:, np.arange(n), np.arange(n) % groups] = weights * rng.uniform(1, 2, n) * rng.choice([-1, 1], n)
        x, b, c = device.xp.asarray(x), self._b, self._c
        if self._special_columns.any():
            skipped = device.xp.asarray(self._special_columns[:, None, :])
            b, c = device.xp.where(skipped, 0, b), device.xp.where(skipped, 0, c)
        theirs, ours = device.matmul(c, x), device.matmul(self._a, device.matmul(b, x))
        residuals = abs(device.to_host(theirs) - device.to_host(ours)).max(axis=2)
        noise = tolerance.stored.eps * self._row_norms + tolerance.underflow * (
            1 + weights.mean(axis=1)[:, None]
        )
        scores = np.where(np.isfinite(residuals) & np.isfinite(noise), residuals / noise, np.inf)
        return np.where(self._special_rows, -1, scores)

    def _weights(self) -> NDArray[Any]:
        """One over each column's norm, so that no column's noise hides another's error."""
        norms, info, tolerance = self._column_norms, np.finfo(self._work), self._tolerance
        usable, rows = (norms > 0) & ~self._special_columns, self._row_norms
        # A zero column has no noise, so it weighs as the smallest other one. Underflow is noise too.
        smallest = np.where(usable, norms, np.inf).min(axis=1, keepdims=True)
        norms = np.where(usable, norms, np.where(smallest < np.inf, smallest, 1))
        typical = np.median(rows[ordinary]) if (ordinary := (rows > 0) & ~self._special_rows).any() else 1
        norms = np.maximum(norms, tolerance.underflow / (tolerance.stored.eps * typical))
        return np.clip(1 / norms, info.tiny / info.eps, info.max * info.eps)

    def _in_rows(self, rows: Indices) -> Iterator[WrongEntry]:
        """Multiply these rows of each matrix again, and judge the entries that differ, the worst first."""
        device, tolerance, chosen = self._device, self._tolerance, (np.arange(len(rows))[:, None], rows)
        a = self._a[chosen]
        found, again = device.to_host(self._c[chosen]), device.to_host(device.matmul(a, self._b))
        errors, least = abs(found - again), abs(again).astype(self._real)
        norms = self._row_norms[chosen][:, :, None] * self._column_norms[:, None, :]
        open_ = ~(self._special_rows[chosen][:, :, None] | self._special_columns[:, None, :])
        # An entry's own size is a lower bound on its swing, and on (|A||B|)ᵢⱼ. Half is for our own error.
        excess = errors / tolerance.allowed(least, norms, least)
        if np.count_nonzero(open_ & ~(excess <= 0.5)) > _FEW:
            sizes = device.to_host(device.matmul(abs(a), abs(self._b))).astype(self._real)
            excess = errors / tolerance.allowed(np.where(np.isfinite(sizes), sizes, least), norms, least)
            open_ &= np.isfinite(found) | ~tolerance.may_overflow(sizes, least)
        if tolerance.rtol:  # our product may round just as theirs did, so agreeing shows nothing finer
            excess = excess + float(np.finfo(self._work).eps) / tolerance.rtol
        items, lines, columns = np.nonzero(open_ & ~(excess <= 0.5))
        excess = np.nan_to_num(excess[items, lines, columns], nan=np.inf, posinf=np.inf)
        order = np.argsort(-excess)
        for start in range(0, len(order), _FEW):
            some = order[start : start + _FEW]
            wrong = list(self._judged(items[some], rows[items[some], lines[some]], columns[some]))
            yield from wrong
            if not wrong and excess[some[-1]] < np.inf:
                return

    def _judged(self, *entries: Indices) -> Iterator[WrongEntry]:
        for items, rows, columns in _in_steps(entries, self._a.shape[2]):
            parts = self._a[items, rows], self._b[items, :, columns], self._c[items, rows, columns]
            left, right, found = map(self._device.to_host, parts)
            verdicts = self._tolerance.judge(left, right, found)
            expected = verdicts.expected.astype(np.result_type(found, self._real))
            figures = found, expected, verdicts.errors.astype(self._real), verdicts.allowed.astype(self._real)
            for i in np.flatnonzero(verdicts.wrong):
                yield WrongEntry((items[i], rows[i], columns[i]), *(x[i].item() for x in figures))


def _in_steps(indices: tuple[Indices, ...], length: int) -> Iterator[tuple[Indices, ...]]:
    """The indices of lines of this length, a few at a time."""
    step = max(1, _AT_ONCE // max(1, length))
    return (tuple(x[at : at + step] for x in indices) for at in range(0, len(indices[0]), step))
