"""Where a code's blocks lie in a product of a given shape."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from gpucc.codes import Point, Scheme
from gpucc.core.shapes import Shape, task_shape


class TileLayout(NamedTuple):
    """Worked out once for a shape, so that a task only looks its part up."""

    windows: dict[Point, tuple[slice, slice]]  # in C, of the tiles that hold more than padding
    tiles: dict[Point, Shape]  # of the tasks that compute tiles
    coded: Shape  # of every other task


def block(index: int, count: int, size: int) -> slice:
    """Block ``index`` of ``size`` lines cut in ``count``. It is empty if it holds padding alone."""
    step = -(-size // count)
    return slice(min(index * step, size), min((index + 1) * step, size))


@lru_cache(maxsize=32)
def layout_of(scheme: Scheme, shape: Shape) -> TileLayout:
    layout = TileLayout({}, {}, task_shape(scheme, shape))
    for point, (row, column) in scheme.tiles.items():
        rows, columns = block(row, scheme.rows, shape.m), block(column, scheme.columns, shape.n)
        height, width = rows.stop - rows.start, columns.stop - columns.start
        if height and width:
            layout.windows[point] = rows, columns
        layout.tiles[point] = Shape(shape.batch, height or 1, shape.k, width or 1)
    return layout
