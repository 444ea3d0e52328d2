"""Strassen's algorithm on the host, depth first, with one BLAS thread under each thread of ours.

The threads take whole products as long as there is one for each. The rest is cut ever finer, so that none
idles at the end. The sums are NumPy's, so that no call waits for a compiler.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.blas import use_threads
from gpucc.codes import strassen
from gpucc.core.shapes import windows
from gpucc.devices.cpu_memory import Scratch
from gpucc.devices.cpu_threads import in_bands, in_threads
from gpucc.methods.strassen.model import Recursion

Matrix = NDArray[Any]

_REAL_PARTS = (1, 0), (0, 1), (1, 1)  # the weights of the real and imaginary parts in three products
_UNSCALED = (None,) * 4
_COMPLEX = -1  # that step's place among the levels
# Measured: rows that lie a multiple of the first apart compete for the same cache sets, and BLAS loses 4%.
_CACHE_WAY, _CACHE_LINE = 4096, 64


class Scaling(NamedTuple):
    """Powers of two for A's rows and B's columns, and those that undo them."""

    rows_down: Matrix
    rows_up: Matrix
    columns_down: Matrix
    columns_up: Matrix


class _Part(NamedTuple):
    """A block of an operand, and the factors for its entries if it is scaled."""

    values: Matrix
    factors: Matrix | None = None

    def band(self, rows: slice) -> Matrix:
        return self.values[rows] if self.factors is None else self.values[rows] * self.factors[rows]

    def transposed(self) -> _Part:
        return _Part(self.values.T, None if self.factors is None else self.factors.T)


class _Workspace:
    """The temporary matrices of one thread, or of several that work together."""

    def __init__(self, scratch: Scratch, threads: int) -> None:
        self.threads, self._scratch = threads, scratch
        self._matrices: dict[tuple[int, str], Matrix] = {}

    def matrix(self, level: int, use: str, like: Matrix) -> Matrix:
        if (level, use) not in self._matrices:
            rows, columns = like.T.shape if _runs_down(like) else like.shape
            padding = (columns * like.itemsize % _CACHE_WAY == 0) * _CACHE_LINE // like.itemsize
            x = self._scratch.empty((rows, columns + padding), like.dtype)[:, :columns]
            self._matrices[level, use] = x.T if _runs_down(like) else x
        return self._matrices[level, use]


Task = Callable[[_Workspace], None]


class _Level:
    """One product as seven. Four results go into the quarters of C, and M1, M4 and M5 into ``held``."""

    def __init__(
        self, a: Matrix, b: Matrix, c: Matrix, depth: int, held: Sequence[Matrix], scaling: Scaling | None
    ) -> None:
        of_a, of_b, self.of_rows, self.of_columns = map(_quarters, _factors(a, b, scaling))
        self._a, self._b = (list(map(_Part, _quarters(x), f)) for x, f in [(a, of_a), (b, of_b)])
        c11, c12, c21, c22 = self.quarters = _quarters(c)
        self._depth, self._results = depth, (held[0], c21, c12, held[1], held[2], c22, c11)

    def product(self, number: int, space: _Workspace) -> tuple[Matrix, Matrix, Matrix, int]:
        """Its operands, the place for its result, and its depth."""
        left = _sum(strassen.OF_A[number], self._a, space, self._depth, "a")
        right = _sum(strassen.OF_B[number], self._b, space, self._depth, "b")
        return left, right, self._results[number], self._depth + 1


class _Abandoned(Exception):
    """Another thread has failed, and its error is the one to raise."""


class Multiplier:
    """For matrices of one shape and layout. ``check`` is called between block products, and may raise."""

    def __init__(self, plan: Recursion, scratch: Scratch, check: Callable[[], None]) -> None:
        self._plan, self._check = plan, check
        self._common = _Workspace(scratch, plan.threads)
        self._own = [_Workspace(scratch, 1) for _ in range(plan.threads)]
        self._failed = False

    def multiply(self, a: Matrix, b: Matrix, c: Matrix, scaling: Scaling | None) -> None:
        """Write ``a @ b`` to the row-major ``c``."""
        try:
            with use_threads(1):
                (self._three_real if self._plan.three_real else self._divisible)(a, b, c, scaling)
        except BaseException:
            self._failed = True  # Ctrl-C may have ended the wait for the other threads
            raise

    def _three_real(self, a: Matrix, b: Matrix, c: Matrix, scaling: Scaling | None) -> None:
        """With P = ArBr, Q = AiBi and R = (Ar + Ai)(Br + Bi), the product is P − Q + i(R − P − Q)."""
        space, (of_a, of_b, of_rows, of_columns) = self._common, _factors(a, b, scaling)
        parts = [_Part(a.real, of_a), _Part(a.imag, of_a)], [_Part(b.real, of_b), _Part(b.imag, of_b)]
        results = *np.hsplit(c.view(c.real.dtype), 2), space.matrix(_COMPLEX, "result", c.real)
        for weights, result in zip(_REAL_PARTS, results, strict=True):
            left, right = (
                _sum(weights, x, space, _COMPLEX, side) for x, side in zip(parts, "ab", strict=True)
            )
            self._divisible(left, right, result, None)
        _decode(_join_parts, [c], results, [of_rows], [of_columns], space)

    def _divisible(self, a: Matrix, b: Matrix, c: Matrix, scaling: Scaling | None) -> None:
        """Recurse on sizes that can be halved at every level, and multiply the few other lines plainly."""
        m, k, n = (size - size % 2**self._plan.levels for size in (*a.shape, b.shape[1]))
        if scaling:
            scaling = Scaling(*(x[:size] for x, size in zip(scaling, (m, m, n, n), strict=True)))
        self._take(a[:m, :k], b[:k, :n], c[:m, :n], 0, self._common, scaling)
        if k < len(b):
            in_bands(partial(_add_product, a[:m, k:], b[k:, :n], c[:m, :n]), c[:m, :n], 2, self._plan.threads)
        below, right = (a[m:], b, c[m:]), (a[:m], b[:, n:], c[:m, n:])
        self._share_out(
            [tile for fringe in (below, right) if fringe[2].size for tile in self._tiles(*fringe)]
        )

    def _take(
        self, a: Matrix, b: Matrix, c: Matrix, depth: int, space: _Workspace, scaling: Scaling | None = None
    ) -> None:
        if space.threads > 1 and depth >= self._plan.shared:
            tasks, decodings = self._unfold(a, b, c, depth, scaling)
            self._share_out(tasks)
            for decode in decodings:
                decode()
        elif depth == self._plan.levels:
            self._plain(a, b, c, space)
        else:
            # One at a time, each held result is added to C before the next takes its place.
            held = space.matrix(depth, "m1", _quarters(c)[0])
            level = _Level(a, b, c, depth, [held] * 3, scaling)
            for numbers, add in ((5, 6, 0), _add_m1), ((1, 2, 3), _add_m4), ((4,), _add_m5):
                for number in numbers:
                    self._take(*level.product(number, space), space)
                up = (level.of_rows, level.of_columns) if add is _add_m5 else (_UNSCALED, _UNSCALED)
                _decode(add, level.quarters, [held], up[0], up[1], space)

    def _unfold(
        self, a: Matrix, b: Matrix, c: Matrix, depth: int, scaling: Scaling | None = None
    ) -> tuple[list[Task], list[Callable[[], None]]]:
        """Tasks for single threads, the largest first, and the decodings that are due once all are done."""
        if depth == self._plan.levels:
            return self._tiles(a, b, c), []
        common = self._common
        held = [common.matrix(depth, use, _quarters(c)[0]) for use in ("m1", "m4", "m5")]
        level = _Level(a, b, c, depth, held, scaling)

        def take(number: int, space: _Workspace) -> None:
            self._take(*level.product(number, space), space)

        # Those that do not make a whole round of the threads are cut further. The last fills the gaps.
        cut = 7 % common.threads
        for number in range(1, cut):
            take(number, common)
        smaller, decodings = self._unfold(*level.product(0, common)) if cut else ([], [])
        decode = partial(_decode, _add_all, level.quarters, held, level.of_rows, level.of_columns, common)
        return [*(partial(take, number) for number in range(cut, 7)), *smaller], [*decodings, decode]

    def _tiles(self, a: Matrix, b: Matrix, c: Matrix) -> list[Task]:
        cuts = windows(c.shape, _tile(c.shape, self._plan.threads))
        return [partial(self._plain, a[rows], b[:, columns], c[rows, columns]) for rows, columns in cuts]

    def _plain(self, a: Matrix, b: Matrix, c: Matrix, _: _Workspace) -> None:
        if self._failed:
            raise _Abandoned
        self._check()
        blas.matmul(a, b, out=c)

    def _share_out(self, tasks: Sequence[Task]) -> None:
        """Each thread takes the next task as soon as it is free."""
        waiting = deque([*tasks, *[None] * len(self._own)])

        def work(index: int) -> None:
            try:
                with use_threads(1):  # some libraries have a setting for each thread
                    while task := waiting.popleft():
                        task(self._own[index])
            except _Abandoned:
                pass
            except BaseException:
                self._failed = True
                raise

        in_threads(work, min(len(tasks), len(self._own)) or 1)


def _tile(shape: tuple[int, ...], count: int) -> tuple[int, int]:
    """The size of the squarest tiles of which ``count`` cover a matrix."""
    (m, n), divisors = shape, [rows for rows in range(1, count + 1) if count % rows == 0]
    return min(((math.ceil(m / rows), math.ceil(n * rows / count)) for rows in reversed(divisors)), key=sum)


def _quarters(x: Any) -> list[Any]:
    if x is None:
        return [None] * 4
    m, n = len(x) // 2, x.shape[1] // 2
    return [x[:m, :n], x[:m, n:], x[m:, :n], x[m:, n:]]


def _factors(a: Matrix, b: Matrix, scaling: Scaling | None) -> list[Matrix | None]:
    """The scales as views with the shapes of A, of B, and twice of C."""
    if scaling is None:
        return [None] * 4
    lines = scaling.rows_down[:, None], scaling.columns_down, scaling.rows_up[:, None], scaling.columns_up
    return list(map(np.broadcast_to, lines, [a.shape, b.shape, *[(len(a), b.shape[1])] * 2]))


def _runs_down(x: Matrix) -> bool:
    return abs(x.strides[0]) < abs(x.strides[1])


def _sum(weights: Sequence[int], parts: Sequence[_Part], space: _Workspace, level: int, side: str) -> Matrix:
    """One part, or the sum or difference of two. A single part is not copied if BLAS can read it as it is."""
    first, *others = (parts[q] for q in sorted(range(len(parts)), key=lambda q: -weights[q]) if weights[q])
    if not others and first.factors is None and first.values.itemsize in first.values.strides:
        return first.values
    out = space.matrix(level, side, first.values)
    terms, target = [first, *others], out
    if _runs_down(out):
        terms, target = [term.transposed() for term in terms], out.T
    operation = np.subtract if min(weights) < 0 else np.add
    in_bands(partial(_combine, operation, terms, target), target, len(terms) + 1, space.threads)
    return out


def _combine(operation: np.ufunc, terms: Sequence[_Part], out: Matrix, rows: slice) -> None:
    if len(terms) == 1:
        out[rows] = terms[0].band(rows)
    else:
        operation(terms[0].band(rows), terms[1].band(rows), out[rows])


def _decode(
    join: Callable[..., None],
    quarters: Sequence[Matrix],
    results: Sequence[Matrix],
    of_rows: Sequence[Any],
    of_columns: Sequence[Any],
    space: _Workspace,
) -> None:
    """Turn the results into the ``quarters`` of C, in place, and undo the scaling in the same pass."""

    def work(rows: slice) -> None:
        join(*(x[rows] for x in (*quarters, *results)))
        for quarter, row_factors, column_factors in zip(quarters, of_rows, of_columns, strict=True):
            if row_factors is not None:
                band = quarter[rows]
                band *= row_factors[rows]
                band *= column_factors[rows]
                band += 0  # a zero line's noise has become ±0

    in_bands(work, quarters[0], len(quarters) + len(results), space.threads)


# The quarters of C begin as M7, M3, M2 and M6, and these three steps complete them.


def _add_m1(c11: Matrix, c12: Matrix, c21: Matrix, c22: Matrix, m1: Matrix) -> None:
    c11 += m1
    c22 += m1


def _add_m4(c11: Matrix, c12: Matrix, c21: Matrix, c22: Matrix, m4: Matrix) -> None:
    c22 += c12
    c22 -= c21
    c21 += m4
    c11 += m4


def _add_m5(c11: Matrix, c12: Matrix, c21: Matrix, c22: Matrix, m5: Matrix) -> None:
    c11 -= m5
    c12 += m5


def _add_all(*bands: Matrix) -> None:
    c11, c12, c21, c22, *results = bands
    for add, result in zip((_add_m1, _add_m4, _add_m5), results, strict=True):
        add(c11, c12, c21, c22, result)


def _join_parts(c: Matrix, p: Matrix, q: Matrix, r: Matrix) -> None:
    """P and Q lie in C's own memory, as the halves of each row."""
    r -= p
    r -= q
    c.real, c.imag = p - q, r


@blas.guarded
def _add_product(a: Matrix, b: Matrix, c: Matrix, rows: slice) -> None:
    band = c[rows]
    band += np.dot(a[rows], b)
