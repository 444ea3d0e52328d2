"""A product of stored arrays, and the windows that belong to a block of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpucc.core.context import Context
from gpucc.core.shapes import windows
from gpucc.stores import Store, Window
from gpucc.stores.store import sizes_of

RESUMES = "A stored out keeps its finished blocks, and the same call goes on from them. "


class StoredProblem(NamedTuple):
    """``a @ b`` in ``dtype``, into ``c``. All have as many axes, and their stacks broadcast to C's."""

    a: Store
    b: Store
    c: Store
    dtype: np.dtype[Any]
    symmetric: bool = False  # ``b`` is ``a.mT``, so only the blocks on and above the diagonal are made

    @property
    def k(self) -> int:
        return self.a.shape[-1]

    def rows(self, block: Window, inner: slice | None = None) -> Window:
        """The window of A that a block of C needs."""
        return (*self.a.fitted(block)[:-2], block[-2], inner or slice(0, self.k))

    def columns(self, block: Window, inner: slice | None = None) -> Window:
        return (*self.b.fitted(block)[:-2], inner or slice(0, self.k), block[-1])

    def regions(self, block: Window) -> list[Window]:
        """The windows of C that a block fills."""
        mirrored = self.symmetric and block[-2] != block[-1]
        return [block, (*block[:-2], block[-1], block[-2])] if mirrored else [block]


def cut(part: slice, step: int) -> list[slice]:
    return [slice(part.start + x.start, part.start + x.stop) for (x,) in windows(sizes_of([part]), [step])]


def tiles_of(block: Window, sides: Sequence[int]) -> Iterator[Window]:
    """Row by row."""
    return (
        (*block[:-2], rows, columns)
        for rows in cut(block[-2], sides[0])
        for columns in cut(block[-1], sides[1])
    )


def bounds(window: Window) -> tuple[tuple[int, int], ...]:
    """A key for it, since slices have no hash."""
    return tuple((part.start, part.stop) for part in window)


def check_time(context: Context) -> None:
    if context.expired():
        raise context.timeout_error(f"; raise it. {RESUMES}")
