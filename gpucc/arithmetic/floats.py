"""The operands as they are, cast to one type: one GEMM for each span of the inner dimension."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucc.core.memory import bytes_to_read, piece_memory
from gpucc.core.operand import Block, Cast, Cut
from gpucc.core.problem import Problem
from gpucc.core.promise import Promise, double_of
from gpucc.core.request import HOST, Request
from gpucc.core.retry import rounds_badly
from gpucc.core.shapes import Shape, windows
from gpucc.core.stack import Window
from gpucc.core.steps import Gemm
from gpucc.devices import Array


class Floats(NamedTuple):
    """See ``Arithmetic``. Tiny integer products and ``longdouble`` take it too, in their own types."""

    promise: Promise
    dtype: np.dtype[Any]
    narrow: np.dtype[Any] | None = None
    span: int | None = None  # the longest part of the inner dimension that one GEMM may take
    coded: bool = False  # so the GEMMs may hold more noise than BLAS's own
    last_resort: bool = False  # plain tiles in double precision, which no retry could better

    @property
    def cuts_of_a(self) -> Sequence[Cut]:
        return [Cast(self.narrow or self.dtype)]

    @property
    def _total_type(self) -> np.dtype[Any]:
        """A span is set for accuracy's sake, which adding up many parts must not spoil."""
        return double_of(self.dtype) if self.span else self.dtype

    def in_type(self, dtype: np.dtype[Any], narrow: np.dtype[Any] | None) -> Floats:
        return self._replace(dtype=dtype, narrow=narrow)

    def longest(self, shape: Shape) -> Shape:
        return shape._replace(k=min(self.span, shape.k)) if self.span else shape

    def gemms(self, piece: Shape) -> tuple[Shape, int]:
        return piece, 1

    def memory(self, request: Request, piece: Shape, *, moved: bool) -> int:
        copied = self.dtype.kind in "biu" and request.source != HOST  # by CuPy, unless they are dense
        a, b = bytes_to_read(request, self.narrow or self.dtype, moved=moved or copied)
        waits, summed = piece != request.shape or request.has_out, piece.k < request.shape.k
        results = sum([waits, moved, summed, self.dtype != request.dtype])
        results += 4 * (summed and self._total_type != self.dtype)  # the total and a term, both widened
        return piece_memory(request, piece, a, b, results * self.dtype.itemsize)

    def product(self, problem: Problem, window: Window, depth: int, gemm: Gemm) -> Array:
        (items, rows, columns), (cut,) = window, self.cuts_of_a
        total: Array = None
        k = problem.a.stack.shape[2]
        widens = depth < k and self._total_type != self.dtype
        for (inner,) in windows([k], [depth]):
            a = Block(problem.a, (items, rows, inner), cut)
            # On the diagonal one cast serves both sides, so that NumPy too sees the symmetry.
            mirrored = a.read().transpose(0, 2, 1) if problem.symmetric and rows == columns else None
            c = gemm(a, Block(problem.b, (items, inner, columns), cut, mirrored))
            c = problem.device.cast(c, self._total_type) if widens else c
            if total is None:
                total = c
            else:
                with np.errstate(all="ignore"):
                    problem.device.add(c, total)
            del a, mirrored, c  # before the next blocks are read
        if total.dtype == problem.dtype or (total.dtype != self.dtype and not widens):
            return total  # which the GEMM may have rounded
        return self._rounded(total, problem)

    @np.errstate(divide="ignore", under="ignore", invalid="ignore")  # only an overflow is one of NumPy's
    def _rounded(self, c: Any, problem: Problem) -> Array:
        device = problem.device
        if not self.coded or self.last_resort:
            return device.cast(c, problem.dtype)
        with np.errstate(over="ignore"):
            result = device.cast(c, problem.dtype)
        if device.to_host((device.xp.isinf(result) & device.xp.isfinite(c)).any()):
            raise rounds_badly(narrow=self.narrow is not None)  # noise may be all that overflows
        return result
