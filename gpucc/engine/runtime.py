"""What the products of one engine share: its settings, workers, planner and memory."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpucc import threads
from gpucc.blas import use_threads
from gpucc.codes import Uncoded, accuracy
from gpucc.core.context import Context
from gpucc.core.operand import Problem, ResidentOperand
from gpucc.core.plan import FullPlan
from gpucc.core.request import Request, Settings
from gpucc.core.sampling import is_balanced, looks_whole, overlap
from gpucc.devices import CPU, Device, get_device
from gpucc.engine.budget import Budget
from gpucc.engine.routes import Route, promised_type
from gpucc.errors import DeviceError
from gpucc.methods.coded.planner import Planner
from gpucc.methods.coded.readings import LiveReadings
from gpucc.methods.resident.method import Residents
from gpucc.tasks.pool import Pool

_USUAL_AMPLIFICATION = 5.0  # of a decoding with a parity or two


class Runtime:
    """Any thread may call it, and several at once."""

    def __init__(self, settings: Settings, pool: Pool) -> None:
        self.settings, self.pool = settings, pool
        self.planner = Planner(settings, pool.hardware, time.perf_counter)
        self.residents = Residents(pool, verify=settings.verify)
        self._budget = Budget()
        self._refused: set[tuple[Device, np.dtype[Any]]] = set()
        self._readings = LiveReadings(pool, settings.memory_limit)

    @property
    def concurrency(self) -> int:
        """How many jobs at once keep the workers busy."""
        threshold = self.settings.code.threshold if self.settings.code else 8
        return min(64, 4 + 4 * self.pool.size // threshold)

    def close(self) -> None:
        self.residents.close()  # first, since their thread uses the pool's streams
        self.pool.close()

    def request(self, problem: Problem, context: Context) -> Request:
        a, b = problem.a, problem.b
        matrix = a.matrix if isinstance(a, ResidentOperand) else None
        if matrix and not matrix.owned and self.planner.router.is_colocated(problem.device.name):
            matrix = None  # there are no shards, and may be no copy, so it is an operand like any other
        return Request(
            problem.shape,
            problem.dtype,
            (a.stack.dtype, b.stack.dtype),
            (a.in_place, b.in_place),
            problem.device.name,
            has_out=problem.out is not None,
            resident=matrix is not None,
            symmetric=problem.symmetric,
            code=matrix.code if matrix else None,
            streamed=context.streamed,
            speculative=not isinstance(a, ResidentOperand),
            open_loop=context.open_loop,
            alone=threads.exiting(),
            narrow=problem.narrow,
        )

    def plan(
        self, request: Request, problem: Problem, context: Context, *, explain: bool = False
    ) -> FullPlan:
        """The plan, after a look at the operands' values if it depends on them."""
        code = self.settings.code
        route = context.interruptibly(code, partial(self.planner.router.route, request))
        if route.narrow:
            devices = [problem.device] if route.why_direct else self.pool.devices
            if not all(self._takes(device, route.narrow, context) for device in devices if not device.failed):
                request = request._replace(narrow=None)
        if explain:  # it shows the plan that would give the result
            request = request._replace(speculative=False)
        request = self._after_a_look(request, problem, route, context)
        plan = context.interruptibly(
            code, partial(self.planner.plan, request, self._readings, explain=explain)
        )
        if plan.recursion:  # a closer look now pays
            plan = self.planner.plan(_after_a_closer_look(request, problem), self._readings, explain=explain)
        if explain and plan.code and plan.resident and isinstance(problem.a, ResidentOperand):
            return self.residents.explain(problem.a, plan)
        return plan

    def _after_a_look(self, request: Request, problem: Problem, route: Route, context: Context) -> Request:
        a, b, k, coded = problem.a, problem.b, request.shape.k, route.why_direct is None
        if route.limbs:
            with problem.device.activate():
                return request._replace(magnitudes=(a.magnitude(), b.magnitude()))
        if request.dtype.kind not in "fc" or not (coded or request.streamed) or not all(request.shape):
            return request  # a direct product is looked at for its report alone, and only a job has one
        promised, settings = promised_type(request.dtype), self.settings
        if problem.device is not CPU:
            for dtype in {dtype for dtype in request.types if dtype.char in "eEfdFD"}:
                self._takes(problem.device, dtype, context)  # its kernels gather the samples
            problem.look_ahead()
        with np.errstate(all="ignore"):
            if problem.device is CPU or not (coded and request.speculative and problem.needs_a_look):
                request = request._replace(repeats=problem.has_repeats())
            chooses = coded and not (settings.code or request.code or request.resident or request.symmetric)
            if not chooses or settings.accuracy != "componentwise":
                return request
            needed = accuracy.needed_overlap(promised, k, _USUAL_AMPLIFICATION)
            return request._replace(structured=overlap(a.stack, b.stack) <= needed)

    def _takes(self, device: Device, dtype: np.dtype[Any], context: Context) -> bool:
        """Whether a GPU passes its self-check in ``dtype``. An older card's cuBLAS may lack a narrow type."""
        if (device, dtype) not in self._refused:
            try:
                with context.off_the_clock():
                    device.prepare(dtype)
            except DeviceError:
                self._refused.add((device, dtype))
        return (device, dtype) not in self._refused

    @contextmanager
    def reserve(self, plan: FullPlan, context: Context) -> Iterator[None]:
        """Load the kernels, and hold the plan's memory and the workers' share of BLAS's threads."""
        home = get_device(plan.home)
        if plan.direct:
            with self._budget.claim(home, plan.memory, plan.capacity, context):
                yield
            return
        # Now, or the first parity would pay for it just when a job is late, or a task would look overdue.
        reproducible = self.settings.accuracy == "reproducible"
        encodes = self.settings.verify or not (
            isinstance(self.settings.code, Uncoded) or (reproducible and not plan.limbs)
        )
        with context.off_the_clock():
            self.pool.prepare(
                plan.dtype, home if (encodes and not plan.resident) or home is not CPU else None
            )
        with (
            self.pool.expect(context.order, plan.pieces),
            self._budget.claim(home, plan.memory, plan.capacity, context),
            use_threads(1) if reproducible else self.pool.blas_share(),
        ):
            yield


def _after_a_closer_look(request: Request, problem: Problem) -> Request:
    """What Strassen's algorithm depends on. BLAS is exact on whole numbers, so it keeps those."""
    a, b = problem.a.stack, problem.b.stack
    with np.errstate(all="ignore"):
        return request._replace(
            overlap=overlap(a, b),
            balanced=request.dtype.kind == "c" and (is_balanced(a) or is_balanced(b.transposed())),
            unsuited=problem.has_repeats() or bool((looks_whole(a) & looks_whole(b)).any()),
        )
