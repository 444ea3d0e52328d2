"""The memory that one product may use, and the pieces that it must be cut into to fit."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpucc.codes import Code
from gpucc.devices import Device
from gpucc.engine import memory
from gpucc.engine.crew import Crew
from gpucc.engine.plan import Shape, task_count, whole_cost
from gpucc.engine.ticket import Ticket


class Room:
    """Counts the master's working memory alone, beside the operands and the result."""

    def __init__(
        self,
        crew: Crew,
        budget: memory.Budget,
        shape: Shape,
        dtype: np.dtype[Any],
        source: Device,
        *,
        resident: bool = False,
    ) -> None:
        self._crew, self._budget = crew, budget
        self.shape, self._dtype, self._resident = shape, dtype, resident
        self._widened = False
        self._home = crew.home(source)
        self._moved = self._home is not source
        whole = whole_cost(shape, dtype)
        memory.check_fits(whole.c_bytes, source, f"a {shape.m} × {shape.n} result")
        self._capacity = budget.capacity(self._home, sum(whole[1:]), 0 if self._moved else whole.c_bytes)

    def working_type(self, code: Code) -> np.dtype[Any]:
        if self._widened:
            return np.promote_types(self._dtype, np.float64)
        return self._crew.working_type(code, self._dtype)

    def widen(self) -> None:
        """Work in double precision from now on, and on the plain matrix even if it is resident."""
        self._widened, self._resident = True, False

    def need(self, code: Code, redundancy: float, piece: Shape) -> int:
        scheme, work = code._scheme, self.working_type(code)
        tasks = task_count(scheme, redundancy)
        _, a, b, c = whole_cost(piece, work)
        if self._resident:
            return 4 * (b + c) * max(1, tasks // (scheme.inner * scheme.columns))
        copies = a + b + c if work != self._dtype or self._moved else 0
        return memory.working_memory(scheme, piece, work, tasks, 2 * self._crew.size, self._home) + copies

    def piece(self, code: Code, redundancy: float) -> Shape:
        """The whole shape if it fits. Raises ``CapacityError`` if no reasonable piece does."""
        return memory.piece_shape(
            self.shape,
            lambda piece: self.need(code, redundancy, piece),
            self._capacity,
            columns_only=self._resident,
        )

    def claim(self, need: int, ticket: Ticket) -> AbstractContextManager[None]:
        return self._budget.claim(self._home, need, self._capacity, ticket)

    def shrink(self, too_much: int) -> None:
        """Memory ran out: a worker has less than the master, or the estimate was off."""
        self._capacity = too_much // 4
