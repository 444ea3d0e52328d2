"""A direct product by Strassen's algorithm, held to the promises of a coded one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import accuracy
from gpucc.core.context import Context
from gpucc.core.operand import Block
from gpucc.core.plan import Plan
from gpucc.core.promise import Promise
from gpucc.core.reports import Report
from gpucc.core.request import Ban
from gpucc.core.retry import Retry
from gpucc.core.shapes import Shape
from gpucc.core.symmetry import is_transpose
from gpucc.devices import CPU, Array, Buffer, Lane, cpu_numpy
from gpucc.devices.cpu import CpuLane
from gpucc.devices.cpu_memory import Scratch
from gpucc.methods.strassen.model import Recursion
from gpucc.methods.strassen.recursion import Multiplier, Scaling
from gpucc.verify.certificate import Certifier
from gpucc.verify.inspection import SAMPLE_MARGIN, Inspector
from gpucc.verify.scaling import Lines, Scanned

_MODERATE = 2.0**20  # guessed: lines with norms this near to 1 keep their sums far within the range


class StrassenMethod(NamedTuple):
    """See ``Method``. The caller's threads take the products, so its plan is a direct one."""

    recursion: Recursion
    dtype: np.dtype[Any]
    symmetric: bool
    scratch: int = 0  # entries in a temporary array of the certificate

    def memory(self, shape: Shape, promise: Promise) -> int:
        return self.recursion.workspace(shape, self.dtype)

    def describe(self) -> Plan:
        return Plan(note=f"with {self.recursion}" + (" above the diagonal" if self.symmetric else ""))

    def prepared(self, promise: Promise, context: Context, pieces: int) -> AbstractContextManager[Any]:
        return nullcontext()

    @np.errstate(all="ignore")
    def gemm(self, a: Block, b: Block, promise: Promise, context: Context) -> Array:
        if self.symmetric and is_transpose(a.read(), b.read()):
            return CPU.matmul(a.read(), b.read())  # BLAS takes half of a square on the diagonal
        lane, check = CpuLane(CPU, cpu_numpy), partial(_check_time, context, promise)
        operands = _scanned(lane, CPU.adopt(a.read()), CPU.adopt(b.read()), self.symmetric)
        c, k, amplification = self._multiply(operands, check), b.read().shape[1], self.recursion.amplification
        measured = SAMPLE_MARGIN * Inspector(operands, CPU.adopt(c), lane).worst(promise, amplification).error
        if measured > (tolerance := promise.normwise(k)):
            raise Retry(Ban.STRASSEN, note="a first result failed its check, so the product was taken again")
        estimate = accuracy.error_estimate(c.dtype, k, repeats=False, amplification=amplification)
        error, recomputed = max(min(estimate, tolerance), measured), 0
        if promise.componentwise and self.recursion.levels:
            certifier = Certifier(operands, c, lane, error, promise, self.scratch)
            recomputed = certifier.repair(certifier.suspects([(slice(None), slice(None))]), check)
        notes = (f"it was taken {self.describe().note}",)
        context.record(
            Report(error_estimate=error, verified=promise.verify, recomputed=recomputed, notes=notes)
        )
        return c

    def _multiply(self, operands: Scanned, check: Callable[[], None]) -> Array:
        a, b = operands.a.array, operands.b.array
        c = np.empty((*a.shape[:2], b.shape[2]), a.dtype)
        multiplier = Multiplier(self.recursion, scratch := Scratch(), check)
        for item in range(len(c)):
            # Three real products alone keep BLAS's componentwise bound. Scaling could make terms underflow.
            scaling = _scaling(operands, item) if self.recursion.levels else None
            multiplier.multiply(a[item], b[item], c[item], scaling)
        scratch.hand_on()
        return c


def _check_time(context: Context, promise: Promise) -> None:
    """Cancelling stops it. A timeout stops a direct product only if that stands in for a coded one."""
    if context.expired() and promise.verify:
        raise context.timeout_error("; raise it")


def _scanned(lane: Lane, a: Buffer, b: Buffer, symmetric: bool) -> Scanned:
    k, dtype = a.array.shape[2], a.array.dtype
    rows = Lines(*lane.scan(a, 2), k, dtype)
    if rows.special.any() or (columns := Lines(*lane.scan(b, 1), k, dtype, rows)).special.any():
        raise Retry(Ban.STRASSEN)  # so NaNs, infinities and their warnings are NumPy's own
    for x in (rows, columns) if symmetric else ():  # on the diagonal, each side meets itself
        if Lines(x.norms, x.norms, k, dtype, x).special.any():
            raise Retry(Ban.STRASSEN)
    return Scanned(a, b, rows, columns)


def _scaling(operands: Scanned, item: int) -> Scaling | None:
    """None if the lines are as even as scaling by powers of two would make them."""

    def is_even(lines: Lines) -> bool:
        least, most = lines.norms[item].min(), lines.norms[item].max()
        return bool(least > 1 / _MODERATE and most <= min(2 * least, _MODERATE))

    a, _, rows, columns = operands
    if is_even(rows) and is_even(columns):
        return None
    return Scaling(
        *(x[item].astype(a.array.real.dtype) for x in (rows.down, rows.up, columns.down, columns.up))
    )
