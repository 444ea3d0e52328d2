"""Putting C together from results."""

from __future__ import annotations

import numpy as np

from gpucc.codes import Decoding
from gpucc.core.symmetry import mirror
from gpucc.devices import Buffer, Lane, Scales
from gpucc.methods.coded.tasks import CodedTasks
from gpucc.tasks.state import Progress


def decode(tasks: CodedTasks, progress: Progress, decoding: Decoding, lane: Lane) -> Buffer:
    """C, perhaps not yet complete."""
    scheme, out = tasks.scheme, tasks.out
    # A stalled task cannot be stopped, and would write into C after the caller has it. It keeps that memory.
    c = tasks.new_output() if out is None or progress.writers else out
    coded: list[Buffer] = []
    tiles: list[tuple[int, int]] = []
    for point in decoding.points:
        result, tile = progress.results[point], scheme.tiles.get(point)
        if tile is None:
            if decoding.tiles:
                coded.append(
                    result.buffer if result.buffer.device is lane.device else lane.fetch(result.buffer)
                )
            continue
        tiles.append(tile)
        if not (result.task.in_place and c is out) and point in tasks.layout.windows:
            window = c.view(*tasks.layout.windows[point])
            lane.copy(lane.fetch(result.buffer), window)
            c.ready = window.ready
    if decoding.tiles:
        rows, columns = tasks.left, tasks.right
        weights = decoding.weights
        if tiles:
            # Points are sorted, so the tiles' weights come first. One pass over C scales the known tiles and
            # sums their part in each missing one.
            mixes = np.zeros((len(weights), scheme.rows, scheme.columns))
            mixes[:, *np.transpose(tiles)] = weights[:, : len(tiles)]
            coded += lane.encode(c, Scales(rows.down, columns.down), mixes, tasks.layout.block[1::2])
            weights = np.hstack([weights[:, len(tiles) :], np.eye(len(weights))])
        lane.decode(coded, weights, decoding.tiles, Scales(rows.up, columns.up), c)
    if scheme.upper_only:
        lane.wait(c)
        mirror(c.array)
        return c.device.adopt(c.array)
    return c
