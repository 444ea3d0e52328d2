"""How much working memory a product takes, and how to cut up one that takes too much."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucc.arithmetic.digits import LimbProducts
from gpucc.codes import Scheme
from gpucc.core.request import Request
from gpucc.core.shapes import Shape, piece_count, task_cost, whole_cost
from gpucc.delay.costs import batch_length
from gpucc.errors import CapacityError
from gpucc.tables import size_text

MAX_PIECES = 1 << 16


def block_memory(
    request: Request,
    piece: Shape,
    work: np.dtype[Any],
    limbs: LimbProducts | None,
    narrow: np.dtype[Any] | None,
    *,
    moved: bool,
) -> int:
    """Bytes of one piece's blocks: A's and B's as they are read and cast, and C's until it is written."""
    (batch, m, k, n), read = piece, narrow or work
    a, b = (
        (read.itemsize if dtype != read or moved or not in_place else 0)
        + (0 if in_place else dtype.itemsize + request.dtype.itemsize)  # gathered, then cast as NumPy would
        for dtype, in_place in zip(request.types, request.in_place, strict=True)
    )
    cut = piece != request.shape
    c = work.itemsize * ((cut or request.has_out) + moved + (k < request.shape.k))
    if limbs:
        # Every limb of B is held, one of A, and the 64-bit integers from which a limb is cut.
        a += 8 * bool(limbs.a.width)
        b += work.itemsize * (limbs.b.pieces - 1) + 8 * bool(limbs.b.width)
        c = work.itemsize * (1 + moved) + 16
        if narrow:  # blocks are turned and padded for tensor cores, whose sums are then widened
            a, b, c = a + 1, b + 2, c + 4
    elif work != request.dtype:
        c += work.itemsize
    return batch * (a * m * k * (not request.resident) + b * k * n + c * m * n)


def coding_memory(
    scheme: Scheme, piece: Shape, work: np.dtype[Any], tasks: int, workers: int, *, gpu: bool
) -> int:
    """Peak bytes of shards and results, with two tasks at each worker."""
    whole, (_, a, b, c) = whole_cost(piece, work), task_cost(scheme, piece, work)
    if scheme.systematic:
        # Nothing on a good day. On a bad one, a second C and the shards of a few parities.
        return whole.c_bytes + min(2 * workers, tasks - scheme.threshold + 1) * (a + b + 2 * c)
    of_a = min(tasks, batch_length(scheme.rows * scheme.inner, a, gpu) + 2 * workers)
    of_b = min(tasks, batch_length(scheme.columns * scheme.inner, b, gpu) + 2 * workers)
    return of_a * a + of_b * b + (tasks + 1) * c


def resident_memory(piece: Shape, work: np.dtype[Any], workers: int) -> int:
    """Operands and results of the tasks on stripes. For the transpose, each worker returns a whole C."""
    whole = whole_cost(piece, work)
    return 3 * whole.b_bytes + (3 + workers) * whole.c_bytes


def fitting_piece(request: Request, piece: Shape, need: Callable[[Shape], int], capacity: int) -> Shape:
    """``piece``, halved until it fits. Raises ``CapacityError`` if no reasonable one does."""
    shape = request.shape
    while (needed := need(piece)) > capacity:
        halves = [piece._replace(**{axis: -(-getattr(piece, axis) // 2)}) for axis in _axes(request, piece)]
        if request.symmetric:  # square pieces, so that those below the diagonal mirror those above
            halves = [half._replace(m=min(half.m, half.n), n=min(half.m, half.n)) for half in halves]
        # The longest axis that helps. Any first cut may cost, since C's blocks then count.
        piece = next((half for half in halves if need(half) < 0.9 * needed), None) or min(
            halves, key=need, default=piece
        )
        if not halves or piece_count(shape, piece) > MAX_PIECES:
            raise CapacityError(
                f"a {shape.m} × {shape.k} by {shape.k} × {shape.n} product cannot be tiled into "
                f"{size_text(max(capacity, 0))} of working memory; raise memory_limit, free memory, or use a "
                "code with fewer blocks"
            )
    return piece


def _axes(request: Request, piece: Shape) -> list[str]:
    """Those that can be halved, best first. The inner one counts for less, since its pieces are added up."""
    lengths = {"batch": math.inf if piece.batch > 1 else 0, "n": piece.n - 1}
    if not request.resident:
        lengths = {"m": piece.m - 1, **lengths, "k": (piece.k - 1) / 2}
    return sorted(filter(lengths.get, lengths), key=lengths.__getitem__, reverse=True)
