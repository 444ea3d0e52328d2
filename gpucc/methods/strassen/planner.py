"""Plans a product by Strassen's algorithm, if that is quicker than BLAS and takes A + B + C at most."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpucc import blas
from gpucc.arithmetic.floats import Floats
from gpucc.core.memory import capacity_for
from gpucc.core.problem import Problem
from gpucc.core.promise import Promise
from gpucc.core.request import HOST, Request
from gpucc.core.sampling import is_balanced, looks_whole, overlap
from gpucc.core.shapes import whole_cost
from gpucc.core.steps import Claim, Steps
from gpucc.devices import cpu_speeds
from gpucc.methods.direct import plan_direct
from gpucc.methods.strassen.method import StrassenMethod
from gpucc.methods.strassen.model import Speeds, quickest

_WORTH_TIMING = 5e10  # guessed: operations for each core. Beside about a second, the timing is not felt
_SCRATCH = 1 << 20  # guessed: entries in each temporary array of the certificate


class StrassenPlanner:
    """Any thread may call it."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._large_flops = 0.0  # of the products that have asked for ``speeds``

    def plan(self, request: Request, problem: Problem, promise: Promise, *, explain: bool) -> Steps | None:
        flops = math.inf if explain else whole_cost(request.shape, request.dtype).flops
        if not (speeds := self.speeds(problem, flops)) or not _fitted(request, promise, speeds):
            return None
        a, b = problem.a.stack, problem.b.stack  # only now does a look at their values pay
        with np.errstate(all="ignore"):
            if problem.has_repeats() or (looks_whole(a) & looks_whole(b)).any():
                return None  # BLAS is exact on whole numbers, so it keeps those
            balanced = request.dtype.kind == "c" and (is_balanced(a) or is_balanced(b.transposed()))
            share = overlap(a, b) if promise.componentwise else 1.0
        return _fitted(request, promise, speeds, overlap=share, balanced=balanced)

    def speeds(self, problem: Problem, flops: float) -> Speeds | None:
        """None if they cannot be measured, or the products so far, with one of ``flops``, do not repay it."""
        self._large_flops += flops
        if self._large_flops < _WORTH_TIMING * self._cores or not (threads := blas.thread_count()):
            return None
        threads = min(threads, self._cores)
        matrices = [x.stack.view[0] for x in (problem.a, problem.b) if x.stack.view is not None]
        if not (bandwidth := cpu_speeds.bandwidth(matrices, threads)):
            return None
        return Speeds(threads, threads * cpu_speeds.product_rate(problem.dtype), bandwidth)


def _fitted(request: Request, promise: Promise, speeds: Speeds, **values: Any) -> Steps | None:
    dtype, shape, arithmetic = request.dtype, request.shape, Floats(promise, request.dtype)
    steps, capacity = plan_direct(request, arithmetic, ""), capacity_for(request, HOST)
    piece = steps.piece
    if request.symmetric:
        piece = piece._replace(m=-(-piece.m // 2), n=-(-piece.n // 2))
    blocks = arithmetic.memory(request, piece, moved=False)
    # NumPy too copies the operands that BLAS cannot read, but it needs no second C.
    second_c = whole_cost(piece, dtype).c_bytes if request.has_out or piece != shape else 0
    spare_bytes = min(capacity - blocks, whole_cost(shape, dtype).nbytes - second_c)
    if (recursion := quickest(request, piece, speeds, spare_bytes, **values)) is None:
        return None
    method = StrassenMethod(recursion, dtype, request.symmetric)
    workspace = method.memory(piece, promise)
    method = method._replace(scratch=min(_SCRATCH, workspace // (8 * dtype.itemsize)))
    return steps._replace(piece=piece, method=method, claim=Claim(HOST, blocks + workspace, capacity))
