"""A product's shape, how it is cut, and what its parts cost."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Scheme


class Shape(NamedTuple):
    """``batch`` products of m × k by k × n."""

    batch: int
    m: int
    k: int
    n: int


class TaskCost(NamedTuple):
    flops: float
    a_bytes: int
    b_bytes: int
    c_bytes: int

    @property
    def nbytes(self) -> int:
        return self.a_bytes + self.b_bytes + self.c_bytes


@lru_cache(maxsize=256)
def whole_cost(shape: Shape, dtype: np.dtype[Any]) -> TaskCost:
    batch, m, k, n = shape
    size = batch * dtype.itemsize
    return TaskCost(
        (8.0 if dtype.kind == "c" else 2.0) * math.prod(shape), size * m * k, size * k * n, size * m * n
    )


def task_shape(scheme: Scheme, shape: Shape) -> Shape:
    batch, m, k, n = shape
    return Shape(batch, -(-m // scheme.rows), -(-k // scheme.inner), -(-n // scheme.columns))


@lru_cache(maxsize=256)
def task_cost(scheme: Scheme, shape: Shape, dtype: np.dtype[Any]) -> TaskCost:
    return whole_cost(task_shape(scheme, shape), dtype)


def task_count(scheme: Scheme, redundancy: float) -> int:
    return math.ceil(scheme.threshold * redundancy - 1e-9)


def piece_count(shape: Shape, piece: Shape) -> int:
    return math.prod(-(-size // step) for size, step in zip(shape, piece, strict=True))


def windows(sizes: Sequence[int], steps: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """The slices of each window, when every axis is cut in steps."""
    return itertools.product(*map(_cut, sizes, steps))


@lru_cache(maxsize=16)
def _cut(size: int, step: int) -> tuple[slice, ...]:
    return tuple(map(slice, range(0, size, step), [*range(step, size, step), size]))


def small_windows(sizes: Sequence[int], entries: int) -> Iterator[tuple[slice, ...]]:
    """Windows of at most so many entries, as long as can be along the last axis."""
    steps: list[int] = []
    for size in reversed(sizes):
        steps.insert(0, max(1, min(size, entries // math.prod(steps))))
    return windows(sizes, steps)


def fixed_blocks(size: int) -> int:
    """How many blocks a product with fixed bits cuts so many lines into. It depends on nothing else."""
    # Guessed, and not to be tuned: the reproducible bits follow these numbers.
    return filled(min(64, max(min(8, -(-size // 128)), -(-size // 1024))), size)


def filled(blocks: int, size: int) -> int:
    """How many of ``blocks`` equal blocks hold more than padding."""
    return -(-size // -(-size // blocks))
