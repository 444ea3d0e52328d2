"""The steps of a product with a given code, in the largest pieces that fit in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucc.codes import Code, Scheme, Uncoded, UncodedHalf, scheme_of
from gpucc.core.memory import capacity_for, check_fixed_bits_fit, fitting_piece
from gpucc.core.promise import working_type
from gpucc.core.request import HOST, Ban, Request
from gpucc.core.shapes import Shape, fixed_blocks, task_cost, task_count
from gpucc.core.steps import Arithmetic, Claim, Steps
from gpucc.devices import get_device
from gpucc.errors import CapacityError
from gpucc.methods.coded.product import CodedMethod
from gpucc.methods.coded.readings import LiveReadings
from gpucc.tables import size_text
from gpucc.tasks.pool import Pool

_SCRATCH_SHARE = 0.2  # guessed: of a tight plan's memory, for the certificate's three or so temporary arrays
_CPU_SCRATCH, _GPU_SCRATCH = 1 << 20, 1 << 24  # guessed: entries in each, where memory is ample
_KEPT = 256  # guessed

Kept = dict[Any, Steps]


class Fitter:
    """For one request, and the pool as it is now. ``kept`` has the steps that memory did not constrain."""

    def __init__(
        self, request: Request, arithmetic: Arithmetic, pool: Pool, readings: LiveReadings, kept: Kept
    ) -> None:
        self.request, self.arithmetic, self.home = request, arithmetic, readings.home(request)
        self._pool, self._pool_size, self._task_limit = pool, readings.workers(), readings.task_limit()
        self._capacity, self._longest = capacity_for(request, self.home), arithmetic.longest(request.shape)
        self._kept = kept

    def steps(self, code: Code, redundancy: float) -> Steps:
        """``fit``, which is worked out again only if something that it depends on has changed."""
        pool = self.home, self._pool_size, self._task_limit
        # Codes of two classes may be equal, and a report names the user's.
        steps = self._kept.get(key := (self.request, self.arithmetic, pool, code, type(code), redundancy))
        if steps and steps.claim.nbytes <= self._capacity:
            return Steps(*steps[:4], Claim(self.home, steps.claim.nbytes, self._capacity))
        steps = self.fit(code, redundancy)
        if not steps.short_of_memory:
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            self._kept[key] = steps
        return steps

    def fit(self, code: Code, redundancy: float, piece: Shape | None = None) -> Steps:
        """Raises ``CapacityError`` if no piece fits. One that is given is taken as it is."""
        request, promise, home, scheme = self.request, self.arithmetic.promise, self.home, scheme_of(code)
        dtype = working_type(code, self.arithmetic.dtype, promise.dtype)
        as_they_are = scheme.systematic and home != HOST and dtype == self.arithmetic.dtype
        arithmetic = self.arithmetic.in_type(dtype, self.arithmetic.narrow if as_they_are else None)
        method = CodedMethod(
            self._pool,
            code,
            redundancy,
            task_count(scheme, redundancy),
            dtype,
            get_device(home),
            self._pool_size,
            narrow=arithmetic.narrow is not None,
            repeats=request.values.repeats,
            speculates=home != HOST and Ban.SPECULATION not in request.bans,
        )
        usable = 1 - _SCRATCH_SHARE if promise.componentwise and not isinstance(code, Uncoded) else 1

        def need(piece: Shape) -> int:
            blocks = arithmetic.memory(request, piece, moved=home != request.source)
            return int((blocks + method.memory(arithmetic.gemms(piece)[0], promise)) / usable)

        piece = piece or fitting_piece(request, self._piece_for_workers(scheme, dtype), need, self._capacity)
        if scheme.upper_only and piece.m < self._longest.m:
            raise CapacityError("pieces off the diagonal are not symmetric")
        needed, tight = need(piece), piece != self._longest
        scratch = _CPU_SCRATCH if home == HOST else _GPU_SCRATCH
        if tight or request.memory_cap is not None:
            scratch = min(scratch, int(_SCRATCH_SHARE * needed) // (3 * dtype.itemsize))
        method = method._replace(tight=tight, scratch=scratch)
        return Steps(request.shape, piece, arithmetic, method, Claim(home, needed, self._capacity), tight)

    def with_fixed_bits(self, redundancy: float) -> Steps:
        """Tiles that depend on the shape alone. If memory is short, the same tiles go a few at a time."""
        for code, piece in self._fixed_tilings():
            if (steps := self.fit(code, redundancy, piece)).claim.nbytes <= self._capacity:
                break
        check_fixed_bits_fit(steps.claim)
        return steps

    def _fixed_tilings(self) -> Iterator[tuple[Code, Shape]]:
        whole, symmetric = self._longest, self.request.symmetric
        rows, columns = fixed_blocks(whole.m), fixed_blocks(whole.n)
        # BLAS takes a stack a matrix at a time, whereas cuBLAS chooses its kernel by their number.
        divisible = self._pool.hardware.local and self._pool.hardware.devices == (HOST,)
        while True:
            yield UncodedHalf(rows) if symmetric else Uncoded((rows, columns)), whole
            if whole.batch == 1 or not divisible:
                break
            whole = whole._replace(batch=-(-whole.batch // 2))
        row = whole._replace(m=-(-whole.m // rows))
        if not symmetric:
            yield Uncoded((1, columns)), row
        yield Uncoded(1), row._replace(n=-(-whole.n // columns))

    def _piece_for_workers(self, scheme: Scheme, dtype: np.dtype[Any]) -> Shape:
        """The longest piece, halved until a task fits on the workers, which may have far less memory."""
        if self._task_limit == math.inf:
            return self._longest

        def need(piece: Shape) -> int:
            return task_cost(scheme, self.arithmetic.gemms(piece)[0], dtype).nbytes

        try:
            return fitting_piece(self.request, self._longest, need, limit := int(self._task_limit))
        except CapacityError:
            _, m, k, n = self.request.shape
            raise CapacityError(
                f"a {m} × {k} by {k} × {n} product cannot be cut into tasks of {size_text(limit)}, which is "
                "all that the workers have room for; free their memory, or start them with a higher limit"
            ) from None
