"""The way of one product, from its plan to its last block."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpucc import threads
from gpucc.codes import Uncoded, accuracy
from gpucc.core.context import Context
from gpucc.core.operand import Problem
from gpucc.core.output import DiskFull, Output
from gpucc.core.plan import FullPlan
from gpucc.core.reports import Report
from gpucc.core.shapes import windows
from gpucc.core.symmetry import mirror
from gpucc.devices import CPU, Array
from gpucc.engine.routes import promised_type
from gpucc.engine.runtime import Runtime
from gpucc.errors import CapacityError, DeviceError, WorkersLostError
from gpucc.methods.coded.product import CodedProduct, NotOrdinary, RoundsBadly
from gpucc.methods.resident.attempts import NeedsWorkers
from gpucc.methods.resident.capacity import WorkersFull
from gpucc.methods.resident.product import NeedsDouble
from gpucc.methods.strassen.method import Unsuited, fast_product

_SMALLER_TRIES = 3


def multiply(
    runtime: Runtime, problem: Problem, context: Context, *, memory_cap: int | None = None
) -> Output | None:
    """C, ready to be delivered; or None if the plan is to leave the whole product to NumPy."""
    request, shortages = runtime.request(problem, context), 0
    if memory_cap is not None:
        request = request._replace(memory_cap=memory_cap)
    while True:
        plan, failed = None, runtime.pool.failed_devices()
        try:
            with problem.device.stage("plan"):
                plan = runtime.plan(request, problem, context)
            if plan.native:
                context.record(Report(error_estimate=_direct_error(plan)))
                return None
            output = Output(problem, at_once=plan.direct and not context.streamed)
            overflow = np.geterr()["over"]  # no other flag that these steps raise is one of NumPy's
            with runtime.reserve(plan, context), problem.device.activate(), np.errstate(all="ignore"):
                for items, rows, columns in windows(output.shape, _without_k(plan)):
                    if plan.symmetric and rows.start > columns.start:
                        continue
                    total = None
                    for a, b, shift in problem.read(plan, items, rows, columns):
                        if plan.recursion and not (plan.symmetric and rows == columns):
                            c = fast_product(a, b, plan, context, verify=runtime.settings.verify)
                        elif plan.direct:
                            c = problem.device.matmul(a, b)
                        elif plan.resident:
                            c = runtime.residents.multiply(a, b, plan, promised_type(problem.dtype), context)
                        else:
                            with CodedProduct(runtime, plan, problem, context) as product:
                                product.start(a, b)  # the workers' threads encode and multiply
                                while not product.check(product.decode(*product.wait())):
                                    pass  # a worker was wrong, and others are redoing its part
                                c = product.certify()
                        total = _add(total, c, shift, plan, problem)
                        del a, b, c  # before the next blocks are read
                    c = _cast(total, plan, problem, overflow)
                    if plan.symmetric and rows == columns:
                        mirror(c)
                    elif plan.symmetric:
                        output.write((items, columns, rows), c.transpose(0, 2, 1))
                    with np.errstate(over=overflow):
                        output.write((items, rows, columns), c)
                    del c
            context.record(_summary(plan, problem, whole=memory_cap is None))
            return output

        except threads.NoThreads:
            request = request._replace(alone=True)
        except NotOrdinary:
            request = request._replace(speculative=False)
        except Unsuited:
            request = request._replace(unsuited=True)
        except NeedsDouble:
            request = request._replace(double=True)
        except NeedsWorkers:
            request = request._replace(code=None, resident=False)
        except RoundsBadly as error:
            context.record(Report(notes=("these operands round badly, so plain tiles gave the result",)))
            double = not (plan and plan.narrow)  # tensor cores cut their sums short, so float32 may yet do
            request = request._replace(code=Uncoded(error.grid), double=double, narrow=None, resident=False)
        except WorkersFull as error:
            raise CapacityError(*error.args) from None
        except MemoryError as error:
            # A worker has less than the master, or the estimate was off.
            if plan is None or isinstance(error, DiskFull):
                raise
            if (shortages := shortages + 1) == _SMALLER_TRIES:
                raise CapacityError(
                    f"memory ran out even for small tiles ({error}); free some, or set memory_limit"
                ) from None
            request = request._replace(memory_cap=max(plan.memory, plan.dtype.itemsize << 10) // 4)
        except (DeviceError, WorkersLostError):
            if problem.device is CPU and runtime.pool.failed_devices() > (0 if request.resident else failed):
                request = request._replace(code=None, resident=False)  # the GPU that encoded may be gone
            elif runtime.pool.lacks_threads and not request.alone:
                request = request._replace(alone=True)
            else:
                raise


def _without_k(plan: FullPlan) -> tuple[int, int, int]:
    return plan.piece.batch, plan.piece.m, plan.piece.n


def _add(total: Array | None, c: Array, shift: int, plan: FullPlan, problem: Problem) -> Array:
    """One more term of a block of C: a part of the inner dimension, or a product of limbs."""
    if plan.limbs:
        if not plan.direct:
            problem.device.xp.rint(c, out=c)
        c = c.astype(np.int64).view(np.uint64)
        if shift:
            c <<= np.uint64(shift)
    if total is None:
        return c
    problem.device.add(c, total)
    return total


def _cast(c: Any, plan: FullPlan, problem: Problem, overflow: Any) -> Array:
    dtype = problem.dtype
    if plan.limbs and dtype.itemsize == 8:
        return c.view(dtype)
    if not (plan.limbs or plan.direct) and problem.b.is_whole() and problem.a.is_whole():
        # BLAS is exact on counts and the like, and people rely on it. The true product is whole, so rounding
        # removes any error below 1/2. Adding zero turns a rounded -1e-16 into +0.
        problem.device.xp.rint(c, out=c)
        c += 0
    if plan.code and not plan.limbs and plan.dtype != dtype and not _is_safest(plan):
        xp, narrow = problem.device.xp, problem.device.cast(c, dtype)
        if problem.device.to_host((xp.isinf(narrow) & xp.isfinite(c)).any()):
            raise RoundsBadly(plan.code.t)  # noise may be all that overflows
        return narrow
    with np.errstate(over=overflow):
        return problem.device.cast(c, dtype)


def _is_safest(plan: FullPlan) -> bool:
    return isinstance(plan.code, Uncoded) and plan.dtype.char in "dD"


def _direct_error(plan: FullPlan) -> float:
    if plan.limbs or plan.dtype.kind not in "fc":
        return 0.0
    return accuracy.error_estimate(promised_type(plan.dtype), plan.piece.k, repeats=plan.repeats)


def _summary(plan: FullPlan, problem: Problem, *, whole: bool) -> Report:
    notes = [f"tiled into {plan.pieces} pieces to fit in memory"] * (whole and plan.short_of_memory)
    if plan.recursion:
        notes.append(f"it was taken {plan.note}")
    if plan.dtype.char in "dD" and problem.dtype.char in "efF":
        notes.append(f"it ran in {plan.dtype} for accuracy")
    return Report(error_estimate=_direct_error(plan) if plan.direct else 0.0, notes=tuple(notes))
