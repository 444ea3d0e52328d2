"""Whether a stored block of C is right, in a few passes over it and its operands, a tile at a time.
For floats it is the ``projection`` of a product in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes import accuracy
from gpucc.stored.panels import Panels
from gpucc.stored.problem import StoredProblem, cut, tiles_of
from gpucc.stores import Store, Window
from gpucc.stores.store import sizes_of, within
from gpucc.verify.projection import probe, relative, suspect_rows

# "unsure": its lines are not all finite and well within range, or it is off by what rounding could explain.
Verdict = Literal["right", "wrong", "unsure"]
Array = NDArray[Any]

_INTEGER_VECTORS = 16  # guessed: several errors in the top bit escape each one half of the time


def is_checkable(problem: StoredProblem) -> bool:
    """Whether ``out`` keeps all that the check needs. Rounding it further would hide a lie."""
    return problem.c.dtype.newbyteorder("=") == problem.dtype and problem.dtype.char not in "?egG"


class BlockCheck:
    """The same ``seed`` gives the same verdict."""

    def __init__(
        self, problem: StoredProblem, panels: Panels, block: Window, seed: int, pause: Callable[[], None]
    ) -> None:
        self._problem, self._tile, self._block, self._pause = problem, panels.tile, block, pause
        self._rng, self._sizes = np.random.default_rng(seed), sizes_of(block)
        self._wide = (
            np.dtype(np.uint64) if problem.dtype.kind in "iu" else np.promote_types(problem.dtype, float)
        )

    def verdict(self) -> Verdict:
        with np.errstate(all="ignore"):
            return self._of_integers() if self._wide.kind == "u" else self._of_floats()

    def _of_integers(self) -> Verdict:
        x = self._rng.integers(2**64, size=(self._sizes[-1], _INTEGER_VECTORS), dtype=np.uint64)
        x[:, 0] |= np.uint64(1)  # so that a lone error always shows
        return "wrong" if self._residuals(x).astype(self._problem.dtype).any() else "right"

    def _of_floats(self) -> Verdict:
        problem, (tm, tk, tn), n = self._problem, self._tile, self._sizes[-1]
        rows = self._norms(problem.a, problem.rows(self._block), (tm, tk))
        *stack, inner, across = problem.columns(self._block)
        columns = self._norms(problem.b.mT, (*stack, across, inner), (tn, tk))
        if rows is None or columns is None:
            return "unsure"
        x = probe(self._rng, np.where(columns > 0, 1 / columns, 0), columns == 0)
        scores = relative(abs(self._residuals(x[..., None])[..., 0]), rows)
        tolerance = accuracy.tolerance(problem.dtype, problem.k)
        suspects = suspect_rows(scores, accuracy.product_error(problem.dtype, problem.k), tolerance, n)
        if not (suspects := np.unique(suspects % scores.shape[-1])).size:
            return "right"
        worst = relative(abs(self._errors(suspects)), rows[..., suspects, None] * columns[..., None, :]).max()
        if worst <= tolerance:
            return "right"
        return "wrong" if worst > 4 * (problem.k + 8) * accuracy.roundoff(problem.dtype) else "unsure"

    def _residuals(self, x: Array) -> Array:
        """``C·x − A·(B·x)``."""
        problem, block, (tm, tk, tn) = self._problem, self._block, self._tile
        total = self._times(problem.c, block, (tm, tn), x)
        for inner in cut(slice(0, problem.k), tk):
            y = self._times(problem.b, problem.columns(block, inner), (tk, tn), x)
            total -= self._times(problem.a, problem.rows(block, inner), (tm, tk), y)
        return total

    def _errors(self, lines: Array) -> Array:
        """Those rows of ``C − A·B``."""
        problem, block, (tm, tk, tn) = self._problem, self._block, self._tile
        total = self._rows(problem.c, block, (tm, tn), lines)
        for inner in cut(slice(0, problem.k), tk):
            of_a = self._rows(problem.a, problem.rows(block, inner), (tm, tk), lines)
            for (*_, columns), tile in self._tiles(problem.b, problem.columns(block, inner), (tk, tn)):
                total[..., columns] -= blas.matmul(of_a, tile)
        return total

    def _times(self, store: Store, window: Window, sides: tuple[int, int], x: Array) -> Array:
        total = np.zeros((*self._sizes[:-2], sizes_of(window)[-2], x.shape[-1]), self._wide)
        for (*_, rows, columns), tile in self._tiles(store, window, sides):
            total[..., rows, :] += blas.matmul(tile, x[..., columns, :])
        return total

    def _rows(self, store: Store, window: Window, sides: tuple[int, int], lines: Array) -> Array:
        found = np.zeros((*self._sizes[:-2], len(lines), sizes_of(window)[-1]), self._wide)
        for (*_, rows, columns), tile in self._tiles(store, window, sides):
            here = (rows.start <= lines) & (lines < rows.stop)
            found[..., here, columns] = tile[..., lines[here] - rows.start, :]
        return found

    def _norms(self, store: Store, window: Window, sides: tuple[int, int]) -> Array | None:
        """Of the rows; None unless all are zero, or so far within range that their products are too."""
        squares, peaks = np.zeros((2, *sizes_of(window)[:-1]))
        for (*_, rows, _), tile in self._tiles(store, window, sides):
            sizes = abs(tile)
            squares[..., rows] += np.einsum("...i,...i->...", sizes, sizes)
            peaks[..., rows] = np.maximum(peaks[..., rows], sizes.max(axis=-1))
        least = float(np.finfo(self._problem.dtype).tiny) ** (1 / 3)
        return np.sqrt(squares) if ((peaks == 0) | ((least < peaks) & (peaks < 1 / least))).all() else None

    def _tiles(self, store: Store, window: Window, sides: tuple[int, int]) -> Iterator[tuple[Window, Array]]:
        for tile in tiles_of(window, sides):
            self._pause()
            yield within(window, tile), store.read(tile)[0].astype(self._wide, copy=False)
