"""Exact integer products, as the sum of the floating-point products of the limbs that ``digits`` chooses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucc.arithmetic.digits import LimbProducts
from gpucc.core.memory import bytes_to_read, piece_memory
from gpucc.core.operand import Block, Cut
from gpucc.core.problem import Problem
from gpucc.core.promise import Promise
from gpucc.core.request import Request
from gpucc.core.shapes import Shape, whole_cost, windows
from gpucc.core.stack import Window
from gpucc.core.steps import Gemm
from gpucc.devices import Array, Device

_WORTH_A_JOB = 1e7  # guessed: operations that take about as long as a job's own handling, a millisecond
_GATHERED_BYTES = 32 << 20  # guessed: of one gathered GEMM
_CODED_COPIES = 8  # guessed: the working memory of such a GEMM, in multiples of its own size


class Limbs(NamedTuple):
    """See ``Arithmetic``.

    Small GEMMs may be ``gathered`` into one, and so into one job: A's limbs as further rows, B's as further
    columns, and the spans of the inner dimension as a stack.
    """

    promise: Promise
    dtype: np.dtype[Any]
    digits: LimbProducts
    span: int  # the longest part of the inner dimension whose sums are exact
    narrow: np.dtype[Any] | None = None
    gathered: bool = False

    @property
    def cuts_of_a(self) -> Sequence[Cut]:
        return self.digits.a.cuts(self.narrow or self.dtype)

    def in_type(self, dtype: np.dtype[Any], narrow: np.dtype[Any] | None) -> Limbs:
        return self._replace(dtype=dtype, narrow=narrow)

    def gathered_if_small(self, shape: Shape, memory_cap: int | None) -> Limbs:
        gathered, one = self._replace(gathered=True), self.longest(shape)
        several = len(self.digits.pairs) > 1 or self.span < shape.k
        small = whole_cost(one, self.dtype).flops < _WORTH_A_JOB
        needed = _CODED_COPIES * whole_cost(gathered.gemms(one)[0], self.dtype).nbytes
        return gathered if several and small and needed <= (memory_cap or needed) else self

    def longest(self, shape: Shape) -> Shape:
        one = shape._replace(k=min(self.span, shape.k))
        if not self.gathered:
            return one
        spans = max(1, _GATHERED_BYTES // whole_cost(self.gemms(one)[0], self.dtype).nbytes)
        return shape._replace(k=min(spans * self.span, shape.k))

    def gemms(self, piece: Shape) -> tuple[Shape, int]:
        if not self.gathered:
            return piece, len(self.digits.pairs)
        (batch, m, k, n), spans = piece, -(-piece.k // self.span)
        return Shape(batch * spans, self.digits.a.limbs * m, -(-k // spans), self.digits.b.limbs * n), 1

    def memory(self, request: Request, piece: Shape, *, moved: bool) -> int:
        (of_a, of_b, _), size = self.digits, self.dtype.itemsize
        a, b = bytes_to_read(request, self.narrow or self.dtype, moved=moved)
        # Every limb of B is held, one of A, and the 64-bit integers from which a limb is cut.
        a += 8 if of_a.width else 0
        b += size * (of_b.limbs - 1) + (8 if of_b.width else 0)
        c = (2 * size if moved else size) + 16
        if self.narrow:  # blocks are turned and padded for tensor cores, whose sums are then widened
            a, b, c = a + 1, b + 2, c + 4
        gathered = 2 * whole_cost(self.gemms(piece)[0], self.dtype).nbytes if self.gathered else 0
        return piece_memory(request, piece, a, b, c) + gathered

    def product(self, problem: Problem, window: Window, depth: int, gemm: Gemm) -> Array:
        total, terms = None, self._all_at_once if self.gathered else self._pair_by_pair
        for (inner,) in windows([problem.a.stack.shape[2]], [depth]):
            for c, shift in terms(problem, window, inner, gemm):
                if shift:
                    c <<= np.uint64(shift)
                if total is None:
                    total = c
                else:
                    total += c
                del c  # before the next blocks are read
        assert total is not None
        return total.view(problem.dtype) if problem.dtype.itemsize == 8 else total.astype(problem.dtype)

    def _pair_by_pair(
        self, problem: Problem, window: Window, inner: slice, gemm: Gemm
    ) -> Iterator[tuple[Array, int]]:
        (items, rows, columns), cuts = window, self.digits.b.cuts(self.narrow or self.dtype)
        of_b = [Block(problem.b, (items, inner, columns), cut) for cut in cuts]
        for i, cut in enumerate(self.cuts_of_a):
            a = Block(problem.a, (items, rows, inner), cut)
            for j, b in enumerate(of_b):
                if (i, j) in self.digits.pairs:
                    yield _as_integers(gemm(a, b), problem.device), self.digits.shift(i, j)

    def _all_at_once(
        self, problem: Problem, window: Window, inner: slice, gemm: Gemm
    ) -> Iterator[tuple[Array, int]]:
        (items, rows, columns), device, digits = window, problem.device, self.digits
        of_a, of_b = (items, rows, inner), (items, inner, columns)
        piece = Shape(*(part.stop - part.start for part in (*of_a, columns)))
        shape, cuts = self.gemms(piece)[0], digits.b.cuts(self.narrow or self.dtype)
        a = _stacked((problem.a.read(of_a, cut) for cut in self.cuts_of_a), digits.a.limbs, shape, device)
        b = _stacked((problem.b.read(of_b, cut).swapaxes(1, 2) for cut in cuts), len(cuts), shape, device)
        c = gemm(
            Block(problem.a, of_a, self.cuts_of_a[0], a), Block(problem.b, of_b, cuts[0], b.swapaxes(1, 2))
        )
        c = _as_integers(c, device).reshape(piece.batch, -1, digits.a.limbs, piece.m, len(cuts), piece.n)
        sums = c.sum(axis=1) if c.shape[1] > 1 else c[:, 0]
        for i, j in digits.pairs:
            yield sums[:, i, :, j].copy(), digits.shift(i, j)


def _stacked(limbs: Iterable[Array], count: int, shape: Shape, device: Device) -> Array:
    """The limbs one above the other, with their rows cut into spans of ``shape.k`` and padded with zeros."""
    whole: Any = None
    for index, limb in enumerate(limbs):
        batch, rows, k = limb.shape
        if whole is None:
            whole = device.xp.zeros((batch, count * rows, shape.batch // batch * shape.k), limb.dtype)
        whole[:, index * rows : (index + 1) * rows, :k] = limb
    return whole.reshape(*whole.shape[:2], -1, shape.k).swapaxes(1, 2).reshape(shape.batch, -1, shape.k)


def _as_integers(c: Array, device: Device) -> Array:
    """Modulo 2^64. A decoded product's noise is below 1/2."""
    return device.xp.rint(c, out=c).astype(np.int64).view(np.uint64)
