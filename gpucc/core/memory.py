"""How much working memory there is, and how to cut up a product that takes too much."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpucc.core.request import Request
from gpucc.core.shapes import Shape, piece_count, whole_cost
from gpucc.core.steps import Claim
from gpucc.devices import CPU, Device, get_device
from gpucc.errors import CapacityError
from gpucc.tables import size_text

MAX_PIECES = 1 << 16  # guessed
ALWAYS_FITS = 32 << 20  # guessed: on the host, asking the system would cost more than such a product
USABLE = 0.85  # guessed: of the free memory
_IN_PARTS = "multiply it in parts, use a smaller dtype, or give a memory map as out"


def check_fits(nbytes: int, device: Device, what: str, remedy: str = _IN_PARTS) -> None:
    if (nbytes > ALWAYS_FITS or device is not CPU) and nbytes > (free := device.available_memory()):
        raise CapacityError(
            f"{what} needs {size_text(nbytes)} of memory, and {device.name} has {size_text(free)} available; "
            f"{remedy}"
        )


def capacity_for(request: Request, home: str) -> int:
    """Bytes of working memory on a device. Raises ``CapacityError`` if not even the result fits."""
    source = get_device(request.source)
    device = source if home == request.source else get_device(home)
    whole = whole_cost(request.shape, request.dtype)
    result = 0 if request.has_out and source is CPU else whole.c_bytes
    if device is CPU and whole.nbytes <= ALWAYS_FITS:
        free = 32 * ALWAYS_FITS
    else:
        free = int(USABLE * (device.available_memory() - result * (device is source)))
    if device is not source or free <= 0:
        check_fits(result, source, f"a {request.shape.m} × {request.shape.n} result")
    return free if request.memory_cap is None else min(free, request.memory_cap)


def bytes_to_read(request: Request, dtype: np.dtype[Any], *, moved: bool) -> list[int]:
    """For each entry of a block of A, and of B, that is read as ``dtype``."""
    return [
        (dtype.itemsize if own != dtype or moved or not in_place else 0)
        + (0 if in_place else own.itemsize + request.dtype.itemsize)  # gathered, then cast as NumPy would
        for own, in_place in zip(request.types, request.in_place, strict=True)
    ]


def piece_memory(request: Request, piece: Shape, a: int, b: int, c: int) -> int:
    """Given the bytes for each entry of its A, B and C. A resident A's are held already."""
    batch, m, k, n = piece
    return batch * ((0 if request.resident else a * m * k) + b * k * n + c * m * n)


def fitting_piece(request: Request, piece: Shape, need: Callable[[Shape], int], capacity: int) -> Shape:
    """``piece``, halved until it fits. Raises ``CapacityError`` if no reasonable one does."""
    shape = request.shape
    while (needed := need(piece)) > capacity:
        halves = [piece._replace(**{axis: -(-getattr(piece, axis) // 2)}) for axis in _axes(request, piece)]
        if request.symmetric:  # square pieces, so that those below the diagonal mirror those above
            halves = [half._replace(m=min(half.m, half.n), n=min(half.m, half.n)) for half in halves]
        # The longest axis that helps. Any first cut may cost, since C's pieces then count.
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


def check_fixed_bits_fit(claim: Claim) -> None:
    if claim.nbytes > claim.capacity:
        raise CapacityError(
            f"a reproducible product of this shape needs {size_text(claim.nbytes)} of working memory and has "
            f"{size_text(max(claim.capacity, 0))}, and smaller tiles would change its bits; "
            "raise memory_limit"
        )
