"""From a request to its plan: the route, the code, the workers, and the pieces that fit in memory."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from gpucc.codes import Code, Systematic, Uncoded, UncodedHalf, scheme_of
from gpucc.core import memory
from gpucc.core.plan import FullPlan
from gpucc.core.request import HOST, Hardware, Readings, Request, Settings, Speeds
from gpucc.core.shapes import Shape, piece_count, task_cost, task_count, whole_cost
from gpucc.delay import costs
from gpucc.delay.selection import Choice, Offer, Selector, Views
from gpucc.engine.routes import Route, Router, promised_type, working_type
from gpucc.errors import CapacityError
from gpucc.methods.coded import candidates
from gpucc.methods.coded.memory import piece_for_workers
from gpucc.methods.strassen import model as recursion
from gpucc.scheduling import WorkerView
from gpucc.tables import size_text

_SUBMITTED, _MAPPED = 2, 6  # jobs that are planned as running together
_TASK_SECONDS = 2.5e-5  # of the master's, for each task
# A remote task's messages cost about this much once the operands have flushed the caches. They overlap
# the products, so no task's time shows it. Where workers pause, the coarser tiles would cost more.
_MESSAGES_SECONDS, _CACHE_BYTES = 2e-3, 64 << 20
_SOLVE_SECONDS = 1.5e-3  # for the weights, and for checking a sample of what they decode
_CPU_RATE, _GPU_RATE = 1e10, 5e12  # operations a second, until they are measured
_CPU_BANDWIDTH, _GPU_BANDWIDTH = 1e10, 5e11
_SMALL_BYTES = 64 << 20  # a direct product with no more than this, all in its result, asks nothing of memory
# With so many bytes to cross the bus, a product is cut into enough tiles for the copies to overlap them.
_WORTH_OVERLAPPING, _OVERLAPPING_TILES = 64 << 20, 8

Fit = Callable[..., FullPlan]  # the plan for a code and a redundancy
_SCRATCH_SHARE = 0.2  # of a tight plan's memory, for the certificate's three or so temporary arrays
_CPU_SCRATCH, _GPU_SCRATCH = 1 << 20, 1 << 24  # entries in each, where memory is ample


class Planner:
    """Any thread may call it."""

    def __init__(self, settings: Settings, hardware: Hardware, clock: Callable[[], float]) -> None:
        self.router = Router(settings, hardware)
        self._settings, self._hardware = settings, hardware
        self._selector = Selector(settings.policy, settings.margin, clock)

    def plan(self, request: Request, readings: Readings, *, explain: bool = False) -> FullPlan:
        """To ``explain`` adds the split, the delay and the runners-up, and changes nothing else."""
        settings, route = self._settings, self.router.route(request)
        if self.router.may_recurse(request) and (plan := self._recursive(request, readings, explain)):
            return plan
        if route.why_direct:
            return _direct(request, route, readings)
        if request.resident:
            return _resident(request, route, readings, settings.accuracy)
        home, workers = readings.home(request), readings.workers()
        capacity = readings.capacity(request, home)
        fit = partial(self._coded, request, route, home, capacity, readings.task_limit(), workers)
        if settings.accuracy == "reproducible" and not route.limbs:
            plan = _reproducible(request, route, partial(fit, redundancy=settings.redundancy or 1.0))
            return _with_split(plan, readings) if explain else plan

        code, redundancy = request.code or settings.code, settings.redundancy
        if request.code:
            return fit(request.code, 1.0)
        selects = settings.policy != "adaptive" and (request.open_loop or settings.arrival_rate)
        if code and redundancy and not (selects or explain):
            return fit(code, redundancy)

        def observe(sizes: Sequence[float | None]) -> tuple[list[list[WorkerView]], float | None]:
            views, rate = readings.observe(sizes)
            return views, rate if request.open_loop else settings.arrival_rate

        def complete(choice: Choice) -> FullPlan:
            plan = fit(*choice.candidate.label)
            plan = replace(plan, workers=choice.workers, delay=choice.delay, note=choice.problem or "")
            return _with_split(plan, readings) if explain else plan

        def choose() -> FullPlan:
            offer, version = partial(self._offer, request, route, home, readings, fit), readings.version()
            best, *others = self._selector.choose(
                key, offer, observe, overlap=_overlap(request), version=version, look=explain
            )
            plan = complete(best)
            return replace(plan, runners_up=tuple(map(complete, others))) if explain else plan

        key = _key(request, route)
        try:
            return choose()
        except CapacityError:  # the choice was kept from a slightly smaller product, or a time of more memory
            self._selector.forget(key)
            return choose()

    def _recursive(self, request: Request, readings: Readings, explain: bool) -> FullPlan | None:
        """A plan by Strassen's algorithm, if that is quicker than BLAS and takes A + B + C at most."""
        flops = math.inf if explain else whole_cost(request.shape, request.dtype).flops
        speeds = readings.speeds(request.dtype, flops)
        return speeds and self._recursive_on_host(request, readings, speeds)

    def _recursive_on_host(self, request: Request, readings: Readings, speeds: Speeds) -> FullPlan | None:
        """The caller's threads take the products, so the plan is direct."""
        dtype, shape, accuracy = request.dtype, request.shape, self._settings.accuracy
        plan = _direct(request, Route("", dtype), readings)
        capacity, piece, blocks = readings.capacity(request, HOST), plan.piece, plan.memory
        if request.symmetric:
            piece = piece._replace(m=-(-piece.m // 2), n=-(-piece.n // 2))
            blocks = memory.block_memory(request, piece, dtype, None, None, moved=False)
        # NumPy too copies the operands that BLAS cannot read, but it needs no second C.
        second_c = whole_cost(piece, dtype).c_bytes * (request.has_out or piece != shape)
        spare_bytes = min(capacity - blocks, whole_cost(shape, dtype).nbytes - second_c)
        way = recursion.quickest(request, piece, speeds, spare_bytes, certifies=accuracy == "componentwise")
        if way is None:
            return None
        workspace = way.workspace(piece, dtype)
        return replace(
            plan,
            memory=blocks + workspace,
            pieces=piece_count(shape, piece),
            note=f"with {way}" + " above the diagonal" * request.symmetric,
            piece=piece,
            capacity=capacity,
            native=False,
            recursion=way,
            accuracy=accuracy,
            scratch=min(_CPU_SCRATCH, workspace // (8 * dtype.itemsize)),
        )

    def _offer(
        self, request: Request, route: Route, home: str, readings: Readings, fit: Fit, pool: Views
    ) -> Offer:
        """Every candidate that fits in memory, whole or in pieces. Raises ``CapacityError`` if none does."""
        threads, workers = self._hardware.cpu_workers, max(1, sum(view.state == "live" for view in pool))
        rate = statistics.fmean(
            [v.rate for v in pool if v.rate] or [_CPU_RATE if home == HOST else _GPU_RATE]
        )
        nbytes = whole_cost(request.shape, route.dtype).nbytes
        paused = workers > 1 and readings.pauses()
        messages = not (self._hardware.local or paused) and nbytes > _CACHE_BYTES
        master = costs.Master(
            _CPU_BANDWIDTH if home == HOST else _GPU_BANDWIDTH,
            task_seconds=_MESSAGES_SECONDS if messages else _TASK_SECONDS,
            # Workers that outnumber the cores wait for each other's reads, which no task's time foretells.
            crowding=max(0.0, threads / self._hardware.cores - 1) / workers,
            gpu=home != HOST,
            solve_seconds=_SOLVE_SECONDS,
        )
        found, refusal = [], None
        elastic, flops = self._hardware.elastic, whole_cost(request.shape, route.dtype).flops
        sharers = candidates.with_newcomers(workers, flops, rate) if elastic else workers
        for code in self._codes(request, route, sharers, master, rate, paused):
            for redundancy in self._redundancies(code, workers, pool, paused=paused):
                try:
                    plan = fit(code, redundancy)
                except CapacityError as error:
                    refusal = error
                    continue
                copies = scheme_of(code).copies
                one = costs.candidate(
                    (code, redundancy), scheme_of(code), plan.piece, plan.dtype, master, workers,
                    tasks=plan.tasks, parities=0 if copies else plan.tasks - code.threshold,
                )  # fmt: skip
                repeats = plan.pieces * (len(plan.limbs.pairs) if plan.limbs else 1)
                found.append(replace(one, repeats=repeats))
        if refusal and not found:
            raise refusal
        return Offer(candidates.brief(found, rate) if elastic else found, master.bandwidth, rate)

    def _codes(
        self, request: Request, route: Route, workers: int, master: costs.Master, rate: float, pausing: bool
    ) -> Iterator[Code]:
        shape, work = request.shape, route.dtype
        if self._settings.code:
            yield self._settings.code
            return
        # A stream may turn out short, so it must not count on other jobs to occupy the workers.
        everyone = _overlap(request) == _MAPPED
        least = candidates.TILES_IF_PAUSING if pausing else 1 if everyone else 0
        grids = candidates.grids(shape, workers, least)
        if master.gpu and request.source == HOST and whole_cost(shape, work).nbytes >= _WORTH_OVERLAPPING:
            grids = [grid for grid in grids if math.prod(grid) >= _OVERLAPPING_TILES] or grids
        if request.symmetric:
            yield from candidates.halves(shape, workers, least)
        if request.symmetric or request.structured or pausing:
            yield from map(Uncoded, grids)
            return
        for grid in grids:
            # A parity is worth having only if making and using it is quicker than computing a tile again.
            scheme = scheme_of(code := Systematic(grid))
            parity = sum(master.coding_seconds(scheme, shape, work, 1))
            cheap = parity < task_cost(scheme, shape, work).flops / rate
            yield code if cheap else Uncoded(grid)

    def _redundancies(self, code: Code, workers: int, pool: Views, *, paused: bool) -> list[float]:
        """With nothing late or uneven, spare tasks would only take cycles from the others."""
        if self._settings.redundancy:
            return [self._settings.redundancy]
        if paused:
            return [candidates.redundancy_if_pausing(code, workers)]
        uneven = any(view.variability >= 0.04 for view in pool)
        return candidates.redundancies(code, workers, uneven=uneven or not self._settings.reinforce)

    def _coded(
        self,
        request: Request,
        route: Route,
        home: str,
        capacity: int,
        task_limit: float,
        workers: int,
        code: Code,
        redundancy: float,
        piece: Shape | None = None,
    ) -> FullPlan:
        """The plan with this code, in the largest pieces that fit unless one is given."""
        scheme, longest, accuracy = scheme_of(code), _longest_piece(request, route), self._settings.accuracy
        work, tasks = (
            working_type(code, route.dtype, promised_type(request.dtype)),
            task_count(scheme, redundancy),
        )
        narrow = route.narrow if scheme.systematic and home != HOST and work == route.dtype else None
        widens = narrow and (self._settings.verify or not isinstance(code, Uncoded))  # to scan and encode
        certifies = accuracy == "componentwise" and not (route.limbs or isinstance(code, Uncoded))

        def need(piece: Shape) -> int:
            total = memory.block_memory(
                request, piece, work, route.limbs, narrow, moved=home != request.source
            )
            if widens:
                total += whole_cost(piece, work).a_bytes + whole_cost(piece, work).b_bytes
            total += memory.coding_memory(scheme, piece, work, tasks, workers, gpu=home != HOST)
            if accuracy == "reproducible":  # every tile's blocks are copies, and so is its result
                total += whole_cost(piece, work).nbytes
            return int(total / (1 - _SCRATCH_SHARE * certifies))

        piece = piece or memory.fitting_piece(
            request, piece_for_workers(request, longest, scheme, work, task_limit), need, capacity
        )
        if scheme.upper_only and piece.m < longest.m:
            raise CapacityError("pieces off the diagonal are not symmetric")
        needed, scratch = need(piece), _CPU_SCRATCH if home == HOST else _GPU_SCRATCH
        if self._settings.memory_limit is not None or piece != longest:
            scratch = min(scratch, int(_SCRATCH_SHARE * needed) // (3 * work.itemsize))
        return FullPlan(
            code=code,
            redundancy=redundancy,
            tasks=tasks,
            memory=needed,
            pieces=piece_count(request.shape, piece),
            dtype=work,
            piece=piece,
            home=home,
            capacity=capacity,
            limbs=route.limbs,
            narrow=narrow,
            speculative=request.speculative and home != HOST,
            symmetric=request.symmetric,
            repeats=request.repeats,
            accuracy=accuracy,
            scratch=scratch,
            short_of_memory=piece != longest,
        )


def _direct(request: Request, route: Route, readings: Readings) -> FullPlan:
    piece = longest = _longest_piece(request, route)
    need = partial(
        memory.block_memory, request, work=route.dtype, limbs=route.limbs, narrow=route.narrow, moved=False
    )
    capacity = 0
    if all(piece) and (need(piece) or whole_cost(piece, request.dtype).c_bytes > _SMALL_BYTES):
        capacity = readings.capacity(request, request.source)
        piece = memory.fitting_piece(request, piece, need, capacity)
    native = piece == request.shape and route.dtype == request.dtype and not request.resident
    native &= request.source == HOST  # CuPy's product would obey CUPY_TF32
    if request.symmetric:  # NumPy keeps the symmetry of what it need not copy
        native &= all(request.in_place) and request.types[0] == request.dtype
    return FullPlan(
        memory=need(piece) if all(piece) else 0,
        pieces=piece_count(request.shape, piece) if all(piece) else 1,
        note=route.why_direct or "",
        dtype=route.dtype,
        piece=piece,
        home=request.source,
        capacity=capacity,
        limbs=route.limbs,
        narrow=route.narrow,
        resident=request.resident,
        symmetric=request.symmetric,
        repeats=request.repeats,
        native=native or not all(piece),
        short_of_memory=piece != longest,
    )


def _resident(request: Request, route: Route, readings: Readings, accuracy: str) -> FullPlan:
    """The stripes decide who does what, so all that is left to plan is how many columns go at a time."""
    shape, code, workers = request.shape, request.code, readings.workers()
    capacity = readings.capacity(request, request.source)

    def need(piece: Shape) -> int:
        blocks = memory.block_memory(request, piece, route.dtype, route.limbs, None, moved=False)
        return blocks + memory.resident_memory(piece, route.dtype, workers)

    if accuracy == "reproducible" and not route.limbs:  # the very tiles of an ordinary product
        code = Uncoded((candidates.fixed_blocks(shape.m), 1))
        piece = longest = shape._replace(n=-(-shape.n // candidates.fixed_blocks(shape.n)))
        _check_reproducible(need(piece), capacity)
    else:
        piece = memory.fitting_piece(request, longest := shape, need, capacity)
    return FullPlan(
        code=code,
        tasks=workers,
        memory=need(piece),
        pieces=piece_count(shape, piece),
        dtype=route.dtype,
        piece=piece,
        home=request.source,
        capacity=capacity,
        limbs=route.limbs,
        resident=True,
        repeats=request.repeats,
        accuracy=accuracy,
        short_of_memory=piece != longest,
    )


def _reproducible(request: Request, route: Route, fit: Fit) -> FullPlan:
    """Tiles that depend on the shape alone. If memory is short, the same tiles go a row or one at a time."""
    whole = _longest_piece(request, route)
    rows, columns = candidates.fixed_blocks(whole.m), candidates.fixed_blocks(whole.n)
    row = whole._replace(m=-(-whole.m // rows))
    ways: list[tuple[Code, Shape]] = [
        (UncodedHalf(rows) if request.symmetric else Uncoded((rows, columns)), whole)
    ]
    ways += [(Uncoded((1, columns)), row)] * (not request.symmetric)
    ways += [(Uncoded(1), row._replace(n=-(-whole.n // columns)))]
    for code, piece in ways:
        if (plan := fit(code, piece=piece)).memory <= plan.capacity:
            break
    _check_reproducible(plan.memory, plan.capacity)
    return plan


def _check_reproducible(needed: int, capacity: int) -> None:
    if needed > capacity:
        raise CapacityError(
            f"a reproducible product of this shape needs {size_text(needed)} of working memory and has "
            f"{size_text(max(capacity, 0))}, and smaller tiles would change its bits; raise memory_limit"
        )


def _with_split(plan: FullPlan, readings: Readings) -> FullPlan:
    assert plan.code is not None
    cost = task_cost(scheme_of(plan.code), plan.piece, plan.dtype)
    return replace(plan, split=readings.split(plan.tasks, cost, plan.workers))


def _longest_piece(request: Request, route: Route) -> Shape:
    return request.shape._replace(k=route.span) if route.span else request.shape


def _overlap(request: Request) -> int:
    return 1 if not request.streamed else _SUBMITTED if request.open_loop else _MAPPED


def _key(request: Request, route: Route) -> tuple[object, ...]:
    """What like products share: each size is cut to its leading three bits, and magnitudes to limbs."""
    spare = [max(0, size.bit_length() - 3) for size in request.shape]
    shape = Shape(*(n >> bits << bits for n, bits in zip(request.shape, spare, strict=True)))
    return request._replace(
        shape=shape, magnitudes=None, speculative=False
    ), route.limbs and route.limbs.pairs
