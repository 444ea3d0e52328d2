"""Each floating-point type in which a resident matrix is multiplied is a *form*, with shards of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucc.core.context import Context
from gpucc.core.operand import ResidentBlock, ResidentOperand
from gpucc.core.plan import FullPlan
from gpucc.core.reports import Report
from gpucc.devices import CPU, Array, device_of
from gpucc.methods.resident.attempts import NeedsWorkers
from gpucc.methods.resident.capacity import WorkersFull
from gpucc.methods.resident.placement import Placement
from gpucc.methods.resident.placer import Placer
from gpucc.methods.resident.product import ResidentProduct
from gpucc.methods.resident.source import StripeSource
from gpucc.tasks.pool import Pool


class Residents:
    """The resident matrices of one engine. Any thread may call it."""

    def __init__(self, pool: Pool, *, verify: bool) -> None:
        self._pool, self._verify, self._placer = pool, verify, Placer()

    def multiply(
        self, a: ResidentBlock, b: Array, plan: FullPlan, promised: np.dtype[Any], context: Context
    ) -> Array:
        try:
            operand, placement = a.operand, self._placed(a, plan, context)
        except WorkersFull:
            if plan.dtype == promised:
                raise
            # The caller did not ask for double precision, and can hardly foresee that it is needed.
            context.record(Report(notes=(f"shards in {plan.dtype} do not fit, so the matrix was sent anew",)))
            raise NeedsWorkers from None
        transposed = operand.transposed and not placement.source.fixed_bits
        product = ResidentProduct(self._pool, plan, promised, context, verify=self._verify)
        if operand.conjugated:
            return conjugate(product.multiply(placement, conjugate(b), transposed=transposed))
        return product.multiply(placement, b, transposed=transposed)

    def explain(self, operand: ResidentOperand, plan: FullPlan) -> FullPlan:
        """The plan with a task for each worker that would have one. It changes nothing."""
        control, stripes = self._pool.control(), Counter[int]()
        if placement := operand.matrix.forms().get(_key(operand, plan, 0)):
            shards, coverage = placement.holdings.snapshot
            gone = frozenset(m for m in shards if m.executor is None) | control.coordinator.overdue
            for batch in coverage.cover(gone).batches:
                stripes[batch.worker.number] += len(batch.parts)
        busy = stripes or control.coordinator.present
        split = tuple(int(worker in busy) for worker in range(self._pool.numbers))
        each = " ".join(str(stripes[worker]) for worker in range(self._pool.numbers))
        note = (
            f"stripes in each worker's task: {each}"
            if stripes
            else f"shards in {plan.dtype} are yet to be sent"
        )
        return replace(plan, tasks=sum(split), split=split, note=note)

    def close(self) -> None:
        self._placer.close()

    def _placed(self, a: ResidentBlock, plan: FullPlan, context: Context) -> Placement:
        matrix, control, key = a.operand.matrix, self._pool.control(), _key(a.operand, plan, a.limb)

        def make() -> Placement:
            assert plan.code is not None
            base = matrix.turned if _has_own_shards(a.operand, plan) else matrix.striped
            lane, limbs = self._pool.lanes(base.device).decode, plan.limbs and plan.limbs.a
            source = StripeSource(base, plan.dtype, limbs, a.limb, plan.code.threshold, lane)
            source.fixed_bits = _is_reproducible(plan)
            wanted = matrix.protection._replace(spares="copies") if source.fixed_bits else matrix.protection
            return Placement(source, wanted, control, self._placer.wake)

        while not (placement := matrix.form(key, make)).ready:
            self._placer.wait_for(placement, control, context)
            if placement.errors and matrix.discard(key, placement):  # there may be room next time
                raise placement.errors.pop()  # left there, it would be in a cycle with its traceback
        return placement


def conjugate(x: Array) -> Array:
    """By the sign bits on a GPU, whose negation would flush subnormal numbers."""
    if device_of(x) is CPU or x.dtype != np.complex64:
        return x.conj()
    copy = x.copy(order="K")
    bits = copy.imag.view(np.uint32)
    bits ^= np.uint32(1 << 31)
    return copy


def _is_reproducible(plan: FullPlan) -> bool:
    return plan.accuracy == "reproducible" and not plan.limbs


def _has_own_shards(operand: ResidentOperand, plan: FullPlan) -> bool:
    """A sum over the workers would have bits that depend on where the stripes lie."""
    return operand.transposed and _is_reproducible(plan)


def _key(operand: ResidentOperand, plan: FullPlan, limb: int) -> Hashable:
    width = plan.limbs.a.width if plan.limbs else 0
    return plan.dtype, width, limb, _is_reproducible(plan), _has_own_shards(operand, plan)
