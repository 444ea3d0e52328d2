"""Finding the results that put an error into a decoded product."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes import Point, accuracy
from gpucc.core.promise import double_of
from gpucc.devices import Array
from gpucc.methods.coded.tiling import Layout
from gpucc.tasks.members import Member
from gpucc.tasks.state import Result
from gpucc.verify.inspection import Entry
from gpucc.verify.scaling import Scanned


@blas.guarded
def culprits(operands: Scanned, entry: Entry, layout: Layout, results: Mapping[Point, Result]) -> set[Member]:
    """The workers whose results, where they feed ``entry``, are off by more than rounding can explain."""
    (_, m, k, n), (_, height, depth, width) = layout.shape, layout.block
    scheme, dtype, device = layout.scheme, layout.dtype, operands.a.device
    row, column = sorted(entry[2:]) if scheme.upper_only else entry[2:]  # a mirrored entry's source
    row, column = row % height, column % width
    rows, columns = np.arange(row, m, height), np.arange(column, n, width)
    row_scales, column_scales = (
        operands.rows.down[entry.item, rows],
        operands.columns.down[entry.item, columns],
    )

    def blocks(lines: Array, scales: NDArray[np.float64], count: int) -> NDArray[Any]:
        padded = np.zeros((count, depth * scheme.inner), double_of(dtype))
        padded[: len(scales), :k] = np.where(scales[:, None] > 0, device.to_host(lines), 0)
        padded[: len(scales)] *= scales[:, None]
        return padded.reshape(count * scheme.inner, depth)

    with device.activate():
        a = blocks(operands.a.array[entry.item, row::height], row_scales, scheme.rows)
        b = blocks(operands.b.array[entry.item, :, column::width].T, column_scales, scheme.columns)
    steps = depth + scheme.inner * (scheme.rows + scheme.columns) + 8
    found = set()
    for point, result in results.items():
        scale = 1.0
        if tile := scheme.tiles.get(point):
            if tile[0] >= len(rows) or tile[1] >= len(columns):
                continue
            at_row, at_column = (entry.item, rows[tile[0]]), (entry.item, columns[tile[1]])
            if operands.rows.special[at_row] or operands.columns.special[at_column]:
                continue
            scale = row_scales[tile[0]] * column_scales[tile[1]] or 1.0
        alpha, beta = scheme.coefficients([point])
        of_a, of_b = alpha[0].ravel(), beta[0].T.ravel()
        slack = 2 * steps * accuracy.roundoff(dtype) * float((abs(of_a) @ abs(a)) @ (abs(of_b) @ abs(b)))
        # Each step may also underflow, in an operand or in the sum, and a GPU flushes that to zero.
        units = (
            row_scales[tile[0]] + column_scales[tile[1]] + scale
            if tile
            else abs(of_a).sum() * abs(of_b).sum() + 1
        )
        slack += 4 * steps * float(np.finfo(dtype).tiny) * (1 + units)
        source = result.buffer
        with source.device.activate():
            value = source.device.to_host(source.array[entry.item, row, column : column + 1].copy())
        if not abs(complex(value[0]) * scale - (of_a @ a) @ (of_b @ b)) <= slack:
            found.add(result.task.member)
    return found
