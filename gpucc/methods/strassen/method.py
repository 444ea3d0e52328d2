"""A direct product by Strassen's algorithm, held to the promises of a coded one."""

from __future__ import annotations

from functools import partial

import numpy as np

from gpucc.codes import accuracy
from gpucc.core.context import Context
from gpucc.core.plan import FullPlan
from gpucc.core.reports import Report
from gpucc.devices import CPU, Array, Buffer, Lane, cpu_numpy
from gpucc.devices.cpu import CpuLane
from gpucc.devices.cpu_memory import Scratch
from gpucc.errors import JobTimeoutError
from gpucc.methods.strassen.recursion import Multiplier, Scaling
from gpucc.verify.certificate import Certifier
from gpucc.verify.inspection import SAMPLE_MARGIN, Inspector
from gpucc.verify.scaling import Lines, Scanned, equilibrate

_MODERATE = 2.0**20  # sums and products of lines with norms this near to 1 stay far from the range's ends


class Unsuited(Exception):
    """These operands are better left to BLAS."""


def fast_product(a: Array, b: Array, plan: FullPlan, context: Context, *, verify: bool) -> Array:
    assert plan.recursion is not None
    lane, check = CpuLane(CPU, cpu_numpy), partial(_check_time, context, verify)
    operands = _scanned(lane, CPU.adopt(a), CPU.adopt(b), plan.symmetric)
    c = np.empty((*a.shape[:2], b.shape[2]), a.dtype)
    # Three real products alone keep BLAS's componentwise bound. Scaling could only make terms underflow.
    mixes_lines = plan.recursion.levels > 0
    multiplier = Multiplier(plan.recursion, scratch := Scratch(), check)
    for item in range(len(c)):
        scaling = _scaling(operands, item) if mixes_lines else None
        multiplier.multiply(operands.a.array[item], operands.b.array[item], c[item], scaling)
    scratch.hand_on()
    del multiplier, scratch

    k, amplification = a.shape[2], plan.recursion.amplification
    inspector = Inspector(operands, CPU.adopt(c), lane)
    tolerance, worst = accuracy.tolerance(c.dtype, k), inspector.spot_check()
    if verify:
        worst = max(worst, inspector.project(amplification * accuracy.product_error(c.dtype, k), tolerance))
    if (measured := SAMPLE_MARGIN * worst.error) > tolerance:
        raise Unsuited
    estimate = accuracy.error_estimate(c.dtype, k, repeats=False, amplification=amplification)
    error, recomputed = max(min(estimate, tolerance), measured), 0
    if plan.accuracy == "componentwise" and mixes_lines:
        noise, ctol = accuracy.decoding_noise(error, c.dtype), accuracy.componentwise_tolerance(c.dtype)
        certifier = Certifier(operands, c, lane, noise, ctol, plan.scratch)
        rows, columns = certifier.suspects(slice(None), slice(None))
        for count in certifier.repair(rows, columns) if rows.any() and columns.any() else ():
            recomputed += count
            check()
    context.record(Report(error_estimate=error, verified=verify, recomputed=recomputed))
    return c


def _scanned(lane: Lane, a: Buffer, b: Buffer, symmetric: bool) -> Scanned:
    k, dtype = a.array.shape[2], a.array.dtype
    rows = equilibrate(*lane.scan(a, 2), k, dtype, None)
    if rows.special.any() or (columns := equilibrate(*lane.scan(b, 1), k, dtype, rows)).special.any():
        raise Unsuited  # so NaNs, infinities and their warnings are NumPy's own
    for x in (rows, columns) if symmetric else ():  # on the diagonal, each side meets itself
        if equilibrate(x.norms, x.norms, k, dtype, x).special.any():
            raise Unsuited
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


def _check_time(context: Context, verify: bool) -> None:
    """Cancelling stops it. A timeout stops a direct product only if that stands in for a coded one."""
    if context.expired() and verify:
        raise JobTimeoutError(f"The job outlasted timeout={context.timeout:g} s; raise it")
