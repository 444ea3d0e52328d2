"""Putting C together from results."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucc.codes import Decoding
from gpucc.devices import Buffer, Device, Lane, Scales
from gpucc.engine.plan import Shape
from gpucc.engine.product import Harvest, Product


def new_output(device: Device, shape: Shape, dtype: np.dtype[Any]) -> Buffer:
    with device.activate():
        return device.adopt(device.xp.empty((shape.batch, shape.m, shape.n), dtype))


def assemble(
    product: Product, harvest: Harvest, decoding: Decoding, out: Buffer | None, lane: Lane
) -> Buffer:
    """The finished C. ``out`` is where tasks were told to write their tiles, if anywhere."""
    scheme = product.scheme
    # A stalled task cannot be stopped, and would write into C after the caller has it. It keeps that memory.
    c = new_output(lane.device, product.shape, product.dtype) if out is None or harvest.writers else out
    coded: list[Buffer] = []
    tiles: list[tuple[int, int]] = []
    for point in decoding.points:
        result, tile = harvest.results[point], scheme.tiles.get(point)
        if tile is None:
            if decoding.tiles:
                coded.append(lane.fetch(result.buffer))
            continue
        tiles.append(tile)
        if not (result.in_place and c is out) and point in product.layout.windows:
            window = c.view(*product.layout.windows[point])
            lane.copy(lane.fetch(result.buffer), window)
            c.ready = window.ready
    if decoding.tiles:
        rows, columns = product.left.lines, product.right.lines
        weights = decoding.weights
        if tiles:
            # Points are sorted, so the tiles' weights come first. One pass over C scales the known tiles and
            # sums their part in each missing one.
            mixes = np.zeros((len(weights), scheme.rows, scheme.columns))
            mixes[:, *np.transpose(tiles)] = weights[:, : len(tiles)]
            coded += lane.encode(c, Scales(rows.down, columns.down), mixes)
            weights = np.hstack([weights[:, len(tiles) :], np.eye(len(weights))])
        lane.decode(coded, weights, decoding.tiles, Scales(rows.up, columns.up), c)
    lane.wait(c)
    return c
