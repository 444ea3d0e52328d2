"""A product's shape, what its tasks cost, and the plan for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Code, Scheme
from gpucc.devices import Array


class Shape(NamedTuple):
    """``batch`` products of m × k by k × n."""

    batch: int
    m: int
    k: int
    n: int

    @classmethod
    def of(cls, a: Array, b: Array) -> Shape:
        return cls._make((*a.shape, b.shape[2]))


class TaskCost(NamedTuple):
    flops: float
    a_bytes: int
    b_bytes: int
    c_bytes: int


def whole_cost(shape: Shape, dtype: np.dtype[Any]) -> TaskCost:
    batch, m, k, n = shape
    size = batch * dtype.itemsize
    return TaskCost(
        (8.0 if dtype.kind == "c" else 2.0) * math.prod(shape), size * m * k, size * k * n, size * m * n
    )


def task_shape(scheme: Scheme, shape: Shape) -> Shape:
    batch, m, k, n = shape
    return Shape(batch, -(-m // scheme.rows), -(-k // scheme.inner), -(-n // scheme.columns))


def task_cost(scheme: Scheme, shape: Shape, dtype: np.dtype[Any]) -> TaskCost:
    return whole_cost(task_shape(scheme, shape), dtype)


def task_count(scheme: Scheme, redundancy: float) -> int:
    return math.ceil(scheme.threshold * redundancy - 1e-9)


@dataclass(frozen=True)
class Plan:
    """What the engine would do with a product now. Printing it gives a small table."""

    code: Code | None = None  # None if coding cannot pay, and the product is taken directly
    redundancy: float = 1.0
    tasks: int = 0
    split: tuple[int, ...] = ()  # tasks for each worker, in worker order
    delay: float | None = None  # predicted seconds; None if direct
    memory: int = 0  # bytes of working memory, beside the operands and the result
    pieces: int = 1  # how many coded products it is tiled into, to fit in memory
    runners_up: tuple[Plan, ...] = ()
    note: str = ""

    @property
    def direct(self) -> bool:
        return self.code is None

    def __str__(self) -> str:
        if self.code is None:
            return f"direct: {self.note}"
        rows = [("", "code", "redundancy", "tasks", "delay", "memory", "split")]
        for label, plan in [("chosen", self), *(("next", plan) for plan in self.runners_up)]:
            delay = "-" if plan.delay is None else f"{plan.delay:.3g} s"
            memory, split = f"{plan.memory / 2**20:.3g} MiB", " ".join(map(str, plan.split))
            rows.append(
                (label, str(plan.code), f"{plan.redundancy:.3g}", str(plan.tasks), delay, memory, split)
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        tiled = [f"tiled into {self.pieces} pieces to fit in memory"] if self.pieces > 1 else []
        return "\n".join([*lines, *tiled, *filter(None, [self.note])])
