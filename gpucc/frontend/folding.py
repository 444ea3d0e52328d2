"""Vectors, stacks and broadcasting, reduced to one batch of matrix products."""

from __future__ import annotations

from functools import lru_cache
from math import prod

from gpucc.core.shapes import Shape
from gpucc.core.stack import Stack
from gpucc.devices import Array


class Folding:
    """How ``a @ b`` becomes ``(batch, m, k) @ (batch, k, n)``, with nothing repeated.

    A stack axis that only A has joins A's rows, one that only B has joins B's columns, and those that both
    have form the batch.
    """

    def __init__(self, a: tuple[int, ...], b: tuple[int, ...]) -> None:
        core = a[-2:-1] + b[-1:] * (len(b) > 1)
        a, b = (1, *a) if len(a) == 1 else a, (*b, 1) if len(b) == 1 else b
        depth = max(len(a), len(b)) - 2
        self._a = a = (1,) * (depth + 2 - len(a)) + a
        self._b = b = (1,) * (depth + 2 - len(b)) + b
        stack = tuple(b[i] if a[i] == 1 else a[i] for i in range(depth))

        rows = [i for i in range(depth) if a[i] != b[i] == 1]
        columns = [i for i in range(depth) if b[i] != a[i] == 1]
        batch = [i for i in range(depth) if i not in rows + columns]
        self._a_axes = (*batch, *columns, *rows, depth, depth + 1)
        self._b_axes = (*batch, *rows, depth, *columns, depth + 1)
        self._c_axes = (*batch, *rows, depth, *columns, depth + 1)
        self._c = (*stack, a[-2], b[-1])
        self._counts = len(batch), len(rows), len(columns)

        self.keeps_order = list(self._c_axes) == sorted(self._c_axes)  # of the result's axes
        self.result_shape = stack + core
        self.shape = Shape(
            prod(stack[i] for i in batch),
            prod(stack[i] for i in rows) * a[-2],
            a[-1],
            prod(stack[i] for i in columns) * b[-1],
        )

    def left(self, a: Array) -> Stack:
        batch, rows, columns = self._counts
        return Stack(a.reshape(self._a).transpose(self._a_axes), (batch, columns + rows + 1, 1))

    def right(self, b: Array) -> Stack:
        batch, rows, columns = self._counts
        return Stack(b.reshape(self._b).transpose(self._b_axes), (batch, rows + 1, columns + 1))

    def out(self, c: Array) -> Stack:
        batch, rows, columns = self._counts
        return Stack(c.reshape(self._c).transpose(self._c_axes), (batch, rows + 1, columns + 1))

    def result(self, c: Array) -> Array:
        c = c.reshape([self._c[i] for i in self._c_axes])
        return c.transpose(inverse(self._c_axes)).reshape(self.result_shape)


folding_of = lru_cache(maxsize=1024)(Folding)


def inverse(axes: tuple[int, ...]) -> tuple[int, ...]:
    """The permutation that undoes ``axes``."""
    return tuple(sorted(range(len(axes)), key=axes.__getitem__))


def core_last(ndim: int, core: int | tuple[int, ...]) -> tuple[int, ...]:
    """The permutation that moves one entry of ``axes=`` to the end."""
    last = tuple(int(i) % ndim for i in (core if isinstance(core, tuple) else (core,)))
    return (*(i for i in range(ndim) if i not in last), *last)
