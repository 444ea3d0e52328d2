"""BLAS is exact on counts and the like, and people rely on it. So a decoded product of such is rounded."""

from __future__ import annotations

from gpucc.core.problem import Problem
from gpucc.devices import Array


def round_if_whole(c: Array, problem: Problem) -> Array:
    """``c``, changed in place. The true product is whole, so rounding removes any error below 1/2."""
    if problem.is_whole():
        problem.device.xp.rint(c, out=c)
        c += 0  # which turns a rounded -1e-16 into +0
    return c
