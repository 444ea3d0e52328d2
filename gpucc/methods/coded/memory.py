"""Pieces whose tasks fit in the workers' memory, which may be far smaller than the master's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpucc.codes import Scheme
from gpucc.core.memory import fitting_piece
from gpucc.core.request import Request
from gpucc.core.shapes import Shape, task_cost
from gpucc.errors import CapacityError
from gpucc.tables import size_text


def piece_for_workers(
    request: Request, piece: Shape, scheme: Scheme, work: np.dtype[Any], spare_bytes: float
) -> Shape:
    """``piece``, halved until a task's operands and product take ``spare_bytes`` bytes at most."""
    if spare_bytes == math.inf or request.resident:
        return piece
    try:
        return fitting_piece(
            request, piece, lambda part: task_cost(scheme, part, work).nbytes, int(spare_bytes)
        )
    except CapacityError:
        _, m, k, n = request.shape
        raise CapacityError(
            f"a {m} × {k} by {k} × {n} product cannot be cut into tasks of {size_text(int(spare_bytes))}, "
            "which is all that the workers have room for; free their memory, or raise their limit"
        ) from None
