"""The caller's side of one coded product that fits in memory: start, wait, decode, check and certify."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Self, TypeVar

from gpucc.codes import Decoding, Point, accuracy, scheme_of
from gpucc.codes.cache import decoding_for
from gpucc.codes.families import Blocks
from gpucc.core.context import Context
from gpucc.core.operand import Problem
from gpucc.core.plan import FullPlan
from gpucc.core.reports import Report
from gpucc.core.shapes import task_cost
from gpucc.devices import CPU, Array, Buffer, get_device
from gpucc.engine.routes import promised_type
from gpucc.engine.runtime import Runtime
from gpucc.errors import AccuracyError
from gpucc.methods.coded import decoding as decoder
from gpucc.methods.coded.encoder import Encoder, twins
from gpucc.methods.coded.staging import Download
from gpucc.methods.coded.tasks import CodedTasks
from gpucc.tasks.group import TaskGroup
from gpucc.tasks.state import Progress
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
        self._pool, self._verify = runtime.pool, runtime.settings.verify
        self._group = TaskGroup(runtime.pool, context)
        self._source, self._promised = problem.device, promised_type(problem.dtype)
        self._amplification = accuracy.amplification_limit(plan.dtype, self._promised)  # the most allowed
        self._problem = problem

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._group.close()
        if self._plan.short_of_memory:
            self._pool.control().ask(lambda: None)
        vars(self).clear()

    def start(self, a: Array, b: Array) -> None:
        """Hand the job to the workers. Their threads encode each task as they come to it."""
        plan, scheme, context = self._plan, self._scheme, self._context
        if context.expired():
            raise context.timeout_error(
                " before a worker could begin it; raise it, or submit fewer jobs at once"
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

        self._product = product = CodedTasks(scheme, left, right, points)
        self._lane, self._download = self._pool.lanes(product.device).decode, None
        if product.device is not self._source and scheme.systematic and not scheme.upper_only:
            shape = *product.shape[:2], product.shape.n
            self._download = Download(shape, product.dtype, product.layout.windows)
        self._owner = self._group.share(
            product.next_task,
            scheme.threshold,
            tasks,
            task_cost(scheme, product.shape, product.dtype),
            workers=plan.workers,
            announces=self._download is not None,
            prefer=product.assigner.prefer,
        )
        if plan.speculative and not self._is_ordinary():
            raise NotOrdinary

    def wait(self) -> tuple[Progress, Decoding]:
        """Results that decode accurately, and their weights. It asks for more until it has such."""
        while True:
            progress = self._receive()
            if self._plan.accuracy == "componentwise":
                progress = self._group.linger(progress, self._scheme.tiles.keys())
            results = progress.results
            if missing := self._scheme.missing(results):
                self._want(len(results) + len(missing), missing)
            elif decoding := self._interruptibly(partial(self._accurate_decoding, results)):
                return progress, decoding

    def decode(self, progress: Progress, decoding: Decoding) -> Buffer:
        product = self._product
        self._progress, self._decoding = progress, decoding
        work = partial(decoder.decode, product, progress, decoding, self._lane)
        # A GPU's C belongs to this thread's stream.
        return self._interruptibly(work) if product.device is CPU else work()

    def check(self, c: Buffer) -> bool:
        """Whether ``c`` stands. If a worker is to blame for an error, it is set aside and its part redone."""
        product, decoding, work = self._product, self._decoding, self._plan.dtype
        mixed, k = bool(decoding.tiles), product.shape.k
        results = {p: r for p, r in self._progress.results.items() if mixed or p in self._scheme.tiles}
        tolerance = accuracy.tolerance(self._promised, k)
        amplification, reproducible = max(1.0, decoding.amplification), product.right.fixed_bits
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
                self._group.blame(liars, reason)
                self._want(self._scheme.threshold, ())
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
        self._c = c
        self._group.accept(results.values())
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

    def _encoder(self, block: Array, home: str, partner: Encoder | None = None) -> Encoder:
        lanes = self._pool.lanes(get_device(home))
        encoder = Encoder(self._source.adopt(block), self._scheme, lanes.intake, lanes.encode, partner)
        encoder.fixed_bits = self._plan.accuracy == "reproducible" and not self._plan.limbs
        return encoder

    def _receive(self) -> Progress:
        while not isinstance(news := self._group.wait(), Progress):
            if self._download:
                self._download.take({point: result.buffer for point, result in self._group.results.items()})
        return news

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
            if self._owner.closed or context.expired():
                return None
        want(len(decoding.points) + len(points), points)
        return None

    def _want(self, needed: int, points: Collection[Point]) -> None:
        self._group.want(self._owner, needed, points)

    def _interruptibly(self, work: Callable[[], T]) -> T:
        return self._context.interruptibly(self._code, work, self._check_time)

    def _check_time(self) -> None:
        self._group.check_time()

    def _report(self, error: float) -> None:
        self._context.record(Report(self._code, error_estimate=error, verified=self._verify))
