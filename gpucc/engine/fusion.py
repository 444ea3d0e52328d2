"""The caller's side of a coded product: wait for results until they give an accurate, checked C."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from gpucc.codes import Decoding, Point, accuracy
from gpucc.codes.cache import decoding_for
from gpucc.devices import Buffer, Lane
from gpucc.engine.assembly import assemble
from gpucc.engine.control import Control
from gpucc.engine.inspection import Entry, Inspector, plain_error
from gpucc.engine.product import Harvest, Product
from gpucc.engine.reports import Report
from gpucc.engine.ticket import Ticket
from gpucc.errors import AccuracyError, JobTimeoutError
from gpucc.scheduling.messages import JobArrived

_SAMPLE_MARGIN = 2.5  # how much worse than the sampled entries the worst one may be


class Standard(NamedTuple):
    """What a product must meet."""

    tolerance: float  # the promise
    roundoff: float  # of the workers' products
    amplification: float  # the most that decoding may have
    provable: float | None  # a worst-case bound to meet as well
    verify: bool


class Fused(NamedTuple):
    c: Buffer | None  # None if these operands round too badly for this code and precision
    report: Report
    patch: bool  # whether special lines are still to be multiplied
    served: dict[Point, int]  # who computed each point


class Fusion:
    def __init__(self, control: Control, product: Product, ticket: Ticket, standard: Standard) -> None:
        self._control, self._product, self._ticket, self._standard = control, product, ticket, standard
        self._caught: set[int] = set()
        self._job = -1

    def run(self, arrival: JobArrived, out: Buffer | None, lane: Lane) -> Fused:
        self._job = arrival.job
        used: Collection[Point] | None = None
        try:
            self._control.submit(self._product, arrival)
            while True:
                harvest = self._next_harvest()
                decoding = self._accurate_decoding(harvest, arrival.tasks)
                if decoding is None:
                    continue
                c = assemble(self._product, harvest, decoding, out, lane)
                fused = self._judge(c, harvest, decoding)
                if fused is not None:
                    used = fused.served
                    return fused
        finally:
            self._control.finish(self._job, used)

    def _next_harvest(self) -> Harvest:
        while True:
            message = self._ticket.receive(self._product.mailbox)
            if message is None:
                raise JobTimeoutError(
                    f"The job outlasted timeout={self._ticket.timeout:g} s; raise it, or add workers. "
                    + self._control.account(self._product)
                )
            if isinstance(message, Exception):
                try:
                    raise message
                finally:
                    del message  # or the traceback's frame would hold the error, and so the operands
            if isinstance(message, Harvest):
                members = self._control.members
                liars = {r.worker for r in message.results.values() if members[r.worker].gone == "set aside"}
                if not liars:
                    return message
                self._discard(liars)
            else:
                self._caught.add(message)  # a worker that returned the wrong shape or type

    def _discard(self, workers: set[int]) -> None:
        self._control.want(self._job, self._product.scheme.threshold, (), workers)

    def _accurate_decoding(self, harvest: Harvest, planned: int) -> Decoding | None:
        """The weights if they are good enough. If not, it asks for more results."""
        scheme, standard = self._product.scheme, self._standard
        decoding = decoding_for(scheme, harvest.results)
        target = max(0.6 * standard.amplification, 1.2 * accuracy.ideal_amplification(scheme))
        if decoding.amplification <= standard.amplification:
            if standard.provable is None:
                return decoding
            bound = accuracy.worst_case_error(scheme, decoding, self._product.shape.k)
            if bound <= standard.provable:
                return decoding
            target = 0.7 * decoding.amplification * standard.provable / bound
        if len(decoding.points) > 3 * planned + 32:
            raise AccuracyError(
                f"{len(decoding.points)} results still amplify rounding errors {decoding.amplification:.3g} "
                "times, too much for the promised accuracy; use a code with fewer blocks"
            )
        points = scheme.top_up(decoding.points, target)
        # New points would have a resident operand sent again, so first see what its other shards give.
        more = 1 if self._product.left.resident else len(points)
        self._control.want(self._job, len(decoding.points) + more, points)
        return None

    def _judge(self, c: Buffer, harvest: Harvest, decoding: Decoding) -> Fused | None:
        """Check ``c``. If a worker is to blame for an error, set it aside and ask for other results."""
        scheme, standard = self._product.scheme, self._standard
        mixed = bool(decoding.tiles)
        results = {p: r for p, r in harvest.results.items() if mixed or p in scheme.tiles}
        estimate = accuracy.product_error(standard.roundoff, self._product.shape.k)
        estimate *= max(1.0, decoding.amplification)
        worst = Entry()
        if mixed or standard.verify:
            inspector = Inspector(self._product, c.array)
            if mixed:
                worst = inspector.spot_check()
            if standard.verify:
                worst = max(worst, inspector.project(estimate, standard.tolerance))
            suspect = _SAMPLE_MARGIN * worst.error > standard.tolerance
            if suspect and (liars := inspector.culprits(worst, results, standard.roundoff)):
                for worker in liars:
                    self._control.set_aside(
                        worker, f"its result put an error of {worst.error:.1e} into a product"
                    )
                self._caught |= liars
                self._discard(liars)
                return None
        measured = _SAMPLE_MARGIN * worst.error
        # Plain tiles are as good as BLAS makes them. In single precision that may not be good enough.
        product = self._product
        doubtful = product.dtype.char in "fF" and product.shape.k * standard.roundoff > standard.tolerance
        if doubtful and not mixed:
            operands = product.left.buffer.array, product.right.buffer.array
            measured = max(measured, _SAMPLE_MARGIN * plain_error(c.device, *operands, c.array))
        rejected = (mixed or doubtful) and measured > standard.tolerance
        report = Report(
            tasks_used=len(results),
            tasks_per_worker=harvest.finished,
            error_estimate=0.0 if rejected else max(estimate, measured),
            tasks_issued=harvest.issued,
            tasks_reinforcing=harvest.reinforcing,
            verified=standard.verify,
            set_aside=tuple(sorted(self._caught)),
            notes=tuple(f"worker {w} returned wrong results and was set aside" for w in sorted(self._caught)),
        )
        served = {point: result.worker for point, result in results.items()}
        return Fused(None if rejected else c, report, mixed or standard.verify, served)
