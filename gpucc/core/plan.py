"""The plan of a product, as the user sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucc.codes import Code
from gpucc.tables import Table, Tabular, size_text


@dataclass(frozen=True, repr=False)
class Plan(Tabular):
    """How a product is taken. ``Engine.plan`` returns one, and it prints as a small table.

    Attributes:
        code: The code, or None if the product is direct.
        redundancy: Tasks issued at the start, as a multiple of the code's threshold.
        tasks: How many tasks each coded product starts with.
        split: Those tasks for each worker, in worker order.
        delay: The predicted seconds, or None if nothing was predicted.
        memory: Bytes of working memory, beside the operands and the result.
        pieces: How many pieces the product is cut into, to fit in memory or to keep long sums accurate.
        runners_up: The next best plans.
        note: Anything else worth knowing, in words.
        dtype: The type in which blocks are multiplied.
    """

    code: Code | None = None
    redundancy: float = 1.0
    tasks: int = 0
    split: tuple[int, ...] = ()
    delay: float | None = None
    memory: int = 0
    pieces: int = 1
    runners_up: tuple[Plan, ...] = ()
    note: str = ""
    dtype: np.dtype[Any] | None = None

    @property
    def direct(self) -> bool:
        """Whether the caller's own thread multiplies, with no code and no workers."""
        return self.code is None

    def _table(self) -> Table:
        tiled = f"tiled into {self.pieces} pieces" if self.pieces > 1 else ""
        if self.code is None:
            memory = (
                f"in {self.dtype}, with {size_text(self.memory)} of working memory" if self.memory else ""
            )
            return Table([], notes=[f"direct: {self.note}", memory, tiled])
        rows = [
            (
                "chosen" if plan is self else "next",
                str(plan.code),
                str(plan.dtype),
                f"{plan.redundancy:.3g}",
                str(plan.tasks),
                "-" if plan.delay is None else f"{plan.delay:.3g} s",
                size_text(plan.memory),
                " ".join(map(str, plan.split)),
            )
            for plan in (self, *self.runners_up)
        ]
        heading = ("", "code", "type", "redundancy", "tasks", "delay", "memory", "split")
        return Table(rows, heading, [tiled, self.note])


def noted(plan: Plan, *notes: str) -> Plan:
    return replace(plan, note="; ".join(filter(None, (plan.note, *notes))))
