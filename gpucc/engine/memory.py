"""How much memory a coded product takes, how to tile one that takes too much, and who may have it when."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpucc.codes import Scheme
from gpucc.devices import CPU, Device
from gpucc.engine.operand import batch_length
from gpucc.engine.plan import Shape, task_cost, whole_cost
from gpucc.engine.ticket import Ticket
from gpucc.errors import CapacityError, JobTimeoutError

MAX_PIECES = 1 << 16
_ALWAYS_FITS = 32 << 20  # on the host; asking the system would cost more than such a product
_USABLE = 0.85


def size_text(nbytes: float) -> str:
    units = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    power = min(len(units) - 1, int(math.log2(max(nbytes, 1))) // 10)
    return f"{nbytes / 1024**power:.4g} {units[power]}"


def check_fits(nbytes: int, device: Device, what: str) -> None:
    if (nbytes > _ALWAYS_FITS or device is not CPU) and nbytes > (free := device.available_memory()):
        raise CapacityError(
            f"{what} needs {size_text(nbytes)} of memory, and {device.name} has {size_text(free)} available; "
            "multiply it in parts, or use a smaller dtype"
        )


def working_memory(
    scheme: Scheme, shape: Shape, dtype: np.dtype[Any], tasks: int, in_flight: int, device: Device
) -> int:
    """Peak bytes of shards and results, with ``in_flight`` tasks at the workers."""
    _, a, b, c = task_cost(scheme, shape, dtype)
    if scheme.systematic:
        # Nothing on a good day. On a bad one, a second C and the shards of a few parities.
        spare = min(in_flight, tasks - scheme.threshold + 1)
        return whole_cost(shape, dtype).c_bytes + spare * (a + b + 2 * c)
    of_a = min(tasks, batch_length(scheme.rows * scheme.inner, a, device) + in_flight)
    of_b = min(tasks, batch_length(scheme.columns * scheme.inner, b, device) + in_flight)
    return of_a * a + of_b * b + (tasks + 1) * c


def piece_shape(
    shape: Shape, need: Callable[[Shape], int], budget: int, *, columns_only: bool = False
) -> Shape:
    """The shape, halved until it fits."""
    piece = shape
    while need(piece) > budget:
        axis = "n" if columns_only else _longest(piece)
        halved = piece._replace(**{axis: -(-getattr(piece, axis) // 2)})
        if halved == piece or piece_count(shape, halved) > MAX_PIECES:
            raise CapacityError(
                f"a {shape.m} × {shape.k} by {shape.k} × {shape.n} product cannot be tiled into "
                f"{size_text(max(budget, 0))} of working memory; raise memory_limit, free memory, or use a "
                "code with fewer blocks"
            )
        piece = halved
    return piece


def _longest(piece: Shape) -> str:
    """The axis to halve. The inner one counts for less, since its pieces must be added up."""
    if piece.batch > 1:
        return "batch"
    lengths = {"m": piece.m - 1, "n": piece.n - 1, "k": (piece.k - 1) / 2}
    return max(lengths, key=lengths.__getitem__)


def piece_count(shape: Shape, piece: Shape) -> int:
    return math.prod(-(-size // step) for size, step in zip(shape, piece, strict=True))


def pieces(shape: Shape, piece: Shape) -> Iterator[tuple[slice, ...]]:
    """The pieces' slices along batch, m, k and n."""
    return itertools.product(
        *(
            [slice(at, at + step) for at in range(0, size, step)]
            for size, step in zip(shape, piece, strict=True)
        )
    )


class Budget:
    """Working memory, shared by the jobs of one engine. Those that don't fit wait their turn."""

    def __init__(self, limit: int | None) -> None:
        self._limit = limit
        self._changed = threading.Condition()
        self._claims: dict[Ticket, tuple[Device, int]] = {}  # in order of arrival, whether granted or waiting

    def capacity(self, device: Device, size: int, result: int) -> int:
        """Bytes for a job whose operands and result take ``size``, with ``result`` yet to allocate."""
        if device is CPU and size <= _ALWAYS_FITS // 2:
            free = 32 * _ALWAYS_FITS
        else:
            free = int(_USABLE * (device.available_memory() - result))
        return free if self._limit is None else min(free, self._limit)

    @contextmanager
    def claim(self, device: Device, need: int, capacity: int, ticket: Ticket) -> Iterator[None]:
        try:
            with self._changed:
                self._claims[ticket] = device, need
                while (ahead := self._ahead(ticket, device)) and ahead + need > capacity:
                    if ticket.expired():
                        raise JobTimeoutError(
                            f"The job outlasted timeout={ticket.timeout:g} s while earlier jobs held "
                            f"{size_text(ahead)} of working memory; raise timeout or memory_limit"
                        )
                    self._changed.wait(0.05)
            yield
        finally:
            with self._changed:
                self._claims.pop(ticket, None)
                self._changed.notify_all()

    def _ahead(self, ticket: Ticket, device: Device) -> int:
        earlier = itertools.takewhile(lambda item: item[0] is not ticket, self._claims.items())
        return sum(need for _, (where, need) in earlier if where is device)
