"""The caller's side of one coded product that fits in memory: start, wait, decode, check and certify."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Self, TypeVar

from gpucc.codes import Decoding, Point, accuracy, scheme_of
from gpucc.codes.cache import decoding_for
from gpucc.codes.families import Blocks
from gpucc.core.context import Context
from gpucc.core.operand import Problem
from gpucc.core.plan import FullPlan
from gpucc.core.reports import Report
from gpucc.devices import CPU, Array, Buffer, get_device
from gpucc.engine.routes import promised_type
from gpucc.engine.runtime import Runtime
from gpucc.errors import AccuracyError, GpuccError, JobTimeoutError
from gpucc.methods.coded import decoding as decoder
from gpucc.methods.coded.encoder import Encoder, twins
from gpucc.methods.coded.staging import Download
from gpucc.methods.coded.tasks import NEW_RESULT, Product, Progress, Result
from gpucc.scheduling.messages import JobArrived
from gpucc.tasks.members import Member
from gpucc.verify.certificate import Certifier
from gpucc.verify.inspection import SAMPLE_MARGIN, Entry, Inspector, plain_error
from gpucc.verify.scaling import patch

T = TypeVar("T")


class RoundsBadly(Exception):
    """A sample of the product's entries missed the promise, and no worker is to blame."""

    def __init__(self, grid: Blocks) -> None:
        self.grid = grid


class NotOrdinary(Exception):
    """A speculative plan does not suit these operands."""


class CodedProduct:
    """Leaving its ``with`` block closes the job, whatever happened, and lets go of every array."""

    def __init__(self, runtime: Runtime, plan: FullPlan, problem: Problem, context: Context) -> None:
        assert plan.code is not None
        self._code, self._scheme, self._plan, self._context = plan.code, scheme_of(plan.code), plan, context
        self._pool, self._control, self._verify = (
            runtime.pool,
            runtime.pool.control(),
            runtime.settings.verify,
        )
        self._source, self._promised = problem.device, promised_type(problem.dtype)
        self._amplification = accuracy.amplification_limit(plan.dtype, self._promised)  # the most allowed
        self._problem = problem
        self._caught: set[Member] = set()
        self._used: dict[Point, Result] | None = None  # once they have passed the check

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if hasattr(self, "_product"):
            used = self._used
            self._control.post(self._control.coordinator.finish, self._product, used and set(used))
            if self._context.streamed:  # only a job has a trace
                self._context.trace += self._product.trace(used or {})
            if self._plan.short_of_memory and used:
                self._control.ask(lambda: None)  # until then the coordinator holds this piece's blocks
        vars(self).clear()

    def start(self, a: Array, b: Array) -> None:
        """Hand the job to the workers. Their threads encode each task as they come to it."""
        plan, scheme, context = self._plan, self._scheme, self._context
        if context.expired():
            raise JobTimeoutError(
                f"The job outlasted timeout={context.timeout:g} s before a worker could begin it; "
                "raise it, or submit fewer jobs at once"
            )
        self._a, left = a, self._encoder(a, plan.home)
        points, tasks = list(scheme.points(plan.tasks)), plan.tasks
        left.expect(points)
        self._b, right = b, self._encoder(b, left.device.name, left)
        right.expect(points, twins(scheme, tasks))
        if self._verify or not scheme.tiles.keys() >= set(points):
            if plan.speculative:
                left.scan_ahead()
                right.scan_ahead()
            else:
                _ = right.lines  # scan both now, so that no task waits for it

        self._product = product = Product(scheme, left, right, points)
        self._out = product.allocate() if scheme.systematic and not right.dense else None
        self._lane, self._download = self._pool.lanes(product.device).decode, None
        if product.device is not self._source and scheme.systematic and not scheme.upper_only:
            shape = *product.shape[:2], product.shape.n
            self._download = Download(shape, product.dtype, product.layout.windows)
            product.announces = True
        arrival = JobArrived(
            product.number,
            scheme.threshold,
            tasks,
            product.cost.flops,
            bytes_in=product.cost.b_bytes + product.cost.a_bytes,
            bytes_out=product.cost.c_bytes,
            order=context.order,
            workers=plan.workers,
            open_loop=context.open_loop,
        )
        context.open_loop = False  # a call's later products are no new arrivals
        self._control.post(self._control.coordinator.submit, product, arrival)
        if self._control.coordinator.stopped:
            raise GpuccError(self._control.coordinator.stopped)
        if plan.speculative and not self._is_ordinary():
            raise NotOrdinary

    def wait(self) -> tuple[Progress, Decoding]:
        """Results that decode accurately, and their weights. It asks for more until it has such."""
        while True:
            progress = self._receive()
            if self._plan.accuracy == "componentwise":
                progress = self._with_plain_tiles(progress)
            results = progress.results
            if liars := {r.task.member for r in results.values() if r.task.member.gone == "set aside"}:
                self._want(self._scheme.threshold, (), liars)
            elif missing := self._scheme.missing(results):
                self._want(len(results) + len(missing), missing)
            elif decoding := self._interruptibly(partial(self._accurate_decoding, results)):
                return progress, decoding

    def decode(self, progress: Progress, decoding: Decoding) -> Buffer:
        product = self._product
        self._progress, self._decoding = progress, decoding
        work = partial(decoder.decode, product, progress, decoding, self._out, self._lane)
        # A GPU's C belongs to this thread's stream.
        return self._interruptibly(work) if product.device is CPU else work()

    def check(self, c: Buffer) -> bool:
        """Whether ``c`` stands. If a worker is to blame for an error, it is set aside and its part redone."""
        product, decoding, work = self._product, self._decoding, self._plan.dtype
        mixed, k = bool(decoding.tiles), product.shape.k
        results = {p: r for p, r in self._progress.results.items() if mixed or p in self._scheme.tiles}
        tolerance = accuracy.tolerance(self._promised, k)
        amplification, reproducible = max(1.0, decoding.amplification), product.right.dense
        worst = Entry()
        if mixed or self._verify:
            inspector = Inspector(product.scanned(), c, self._lane)
            if mixed:
                worst = inspector.spot_check()
            if self._verify:
                worst = max(
                    worst, inspector.project(amplification * accuracy.product_error(work, k), tolerance)
                )
            if SAMPLE_MARGIN * worst.error > tolerance and (
                liars := inspector.culprits(worst, self._scheme, results)
            ):
                reason = f"its result put an error of {worst.error:.1e} into a product"
                for liar in liars:
                    self._control.post(self._control.coordinator.remove, liar, "set aside", reason)
                self._caught |= liars
                self._want(self._scheme.threshold, (), liars)
                return False
        measured = SAMPLE_MARGIN * worst.error
        # Plain tiles are as good as BLAS makes them. In single precision that may not be good enough.
        doubtful = work.char in "fF" and k * accuracy.roundoff(work) > tolerance
        if doubtful and not mixed:
            operands = product.left.plain, product.right.plain
            sampled = SAMPLE_MARGIN * plain_error(self._lane, *operands, c, fixed=reproducible)
            measured = sampled if reproducible else max(measured, sampled)  # no chance may decide its bits
        rejected = (mixed or doubtful) and measured > tolerance
        estimate = accuracy.error_estimate(work, k, repeats=self._plan.repeats, amplification=amplification)
        self._c, self._used = c, results
        self._error = max(min(estimate, tolerance), measured, worst.error)
        self._report(0.0 if rejected or self._plan.limbs else self._error)
        if rejected:
            raise RoundsBadly(self._code.t)
        return True

    def certify(self) -> Array:
        """The finished block on the operands' device, with what a code cannot give multiplied plainly."""
        product, c, plan = self._product, self._c, self._plan
        self._lane.wait(c)
        if self._decoding.tiles and plan.accuracy == "componentwise" and not plan.limbs:
            with c.device.stage("certify"):
                self._context.record(Report(recomputed=self._repair()))
        # Adopting it again orders the download after what this thread has written to it since decoding.
        array = c.array if c.device is self._source else self._to_host(c.device.adopt(c.array))
        if self._decoding.tiles or self._verify:
            patch(self._a, self._b, array, product.left.lines.special, product.right.lines.special)
        return array

    def _is_ordinary(self) -> bool:
        """The host's look at the operands, which a speculative plan takes while the products run."""
        if not self._plan.limbs and self._problem.has_repeats() != self._plan.repeats:
            return False
        return self._product.right.agrees()

    def _to_host(self, c: Buffer) -> Array:
        if self._download is None:
            return c.device.download(c)
        tiles, decoded = self._scheme.tiles, set(self._decoding.tiles)
        results = self._progress.results
        return self._download.finish(c, {results[p].buffer for p in results if tiles.get(p) not in decoded})

    def _repair(self) -> int:
        """Recompute the decoded entries that cannot be certified, and count them."""
        product, scheme, problem = self._product, self._scheme, self._problem
        noise, ctol = (
            accuracy.decoding_noise(self._error, self._plan.dtype),
            accuracy.componentwise_tolerance(self._promised),
        )
        certifier = Certifier(product.scanned(), self._c.array, self._lane, noise, ctol, self._plan.scratch)
        windows = [(slice(None), slice(None))]
        if scheme.systematic:
            decoded = set(self._decoding.tiles)
            windows = [
                window for point, window in product.layout.windows.items() if scheme.tiles[point] in decoded
            ]
        recomputed = 0
        for rows, columns in (certifier.suspects(*window) for window in windows):
            if rows.any() and columns.any():
                largest = product.left.lines.up.max() * product.right.lines.up.max() * self._plan.pieces
                if noise * largest < 0.5 and problem.b.is_whole() and problem.a.is_whole():
                    break  # rounding to whole numbers will remove all of the noise
                for count in certifier.repair(rows, columns):
                    recomputed += count
                    self._check_time()
        return recomputed

    def _with_plain_tiles(self, progress: Progress) -> Progress:
        """A parity stands in only for what is late, so tiles that are just about to come are waited for."""
        product, control = self._product, self._control
        if product.scheme.tiles.keys() <= progress.results.keys():
            return progress
        if not (seconds := control.ask(partial(control.coordinator.await_tiles, product))):
            return progress
        self._context.receive(product.tiles_in, seconds)
        latest = control.ask(product.progress)
        return latest if latest.results else progress  # none if the job has failed meanwhile

    def _encoder(self, block: Array, home: str, partner: Encoder | None = None) -> Encoder:
        lanes = self._pool.lanes(get_device(home))
        encoder = Encoder(self._source.adopt(block), self._scheme, lanes.intake, lanes.encode, partner)
        encoder.dense = self._plan.accuracy == "reproducible" and not self._plan.limbs
        return encoder

    def _receive(self) -> Progress:
        while True:
            message: Any = self._context.receive(self._product.mailbox)
            if isinstance(message, Progress):
                return message
            if message is NEW_RESULT and self._download:
                results = self._product.results  # ``dict.copy`` could let another thread in halfway
                self._download.take({p: result.buffer for p in list(results) if (result := results.get(p))})
            elif isinstance(message, Member):  # it returned the wrong shape or type
                self._caught.add(message)
            elif message is None:
                self._check_time()
            else:
                try:
                    raise message
                finally:
                    del message  # or the traceback's frame would hold the error, and so the operands

    def _accurate_decoding(self, results: Collection[Point]) -> Decoding | None:
        """The weights if they are good enough. If not, it asks for more results."""
        scheme, limit, context, product = self._scheme, self._amplification, self._context, self._product
        provable, planned, want = self._plan.limbs is not None, self._plan.tasks, self._want
        decoding = decoding_for(scheme, results)
        target = max(0.6 * limit, 1.2 * accuracy.ideal_amplification(scheme))
        if decoding.amplification <= limit:
            if not provable:
                return decoding
            bound = accuracy.worst_case_error(scheme, decoding, product.shape.k)
            if bound <= (allowed := accuracy.provable_tolerance(scheme, product.shape.k)):
                return decoding
            target = 0.7 * decoding.amplification * allowed / bound
        if len(decoding.points) > 3 * planned + 32:
            raise AccuracyError(
                f"{len(decoding.points)} results still amplify rounding errors {decoding.amplification:.3g} "
                "times, too much for the promised accuracy; use a code with fewer blocks"
            )
        points = []
        for point in scheme.top_up(decoding.points, target):
            points.append(point)
            if product.closed or context.expired():
                return None
        want(len(decoding.points) + len(points), points)
        return None

    def _want(self, needed: int, points: Collection[Point], wrong: Collection[Member] = ()) -> None:
        self._control.post(self._control.coordinator.want, self._product, needed, list(points), wrong)

    def _interruptibly(self, work: Callable[[], T]) -> T:
        return self._context.interruptibly(self._code, work, self._check_time)

    def _check_time(self) -> None:
        if self._context.expired():
            started = hasattr(self, "_product")
            story = (
                self._control.ask(partial(self._control.coordinator.account, self._product))
                if started
                else ""
            )
            raise JobTimeoutError(
                f"The job outlasted timeout={self._context.timeout:g} s; raise it, or add workers. {story}"
            )

    def _report(self, error: float) -> None:
        progress, caught = self._progress, sorted(member.number for member in self._caught)
        self._context.record(
            Report(
                self._code,
                tasks_used=len(self._used or ()),
                tasks_per_worker=tuple(progress.finished[number] for number in range(self._pool.numbers)),
                error_estimate=error,
                tasks_issued=progress.issued,
                tasks_reinforcing=progress.reinforcing,
                verified=self._verify,
                set_aside=tuple(caught),
                notes=tuple(f"worker {number} returned wrong results and was set aside" for number in caught),
            )
        )
