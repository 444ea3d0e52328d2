"""What the engine tells of a job, and of itself. Each prints as a short table."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest

from gpucc.codes import Code
from gpucc.tables import Table, Tabular, size_text

_ROWS_SHOWN = 40


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """How one job went. If it took several coded products, as pieces or limbs do, the counts are sums.

    Attributes:
        code: The code, or None if the product was taken directly.
        tasks_used: How many results were decoded.
        tasks_per_worker: The tasks that each worker had finished by then, in worker order.
        seconds: The time from submission.
        error_estimate: The estimated error of any entry, relative to ‖row of A‖·‖column of B‖.
        tasks_issued: How many tasks were handed out.
        tasks_reinforcing: How many of those went beyond the plan.
        verified: Whether the product was checked by random projection.
        set_aside: The workers whose wrong results this job found.
        notes: Anything unusual, in words.
        recomputed: How many entries were multiplied plainly after decoding, because a code could not give
            them accurately.
    """

    code: Code | None = None
    tasks_used: int = 0
    tasks_per_worker: tuple[int, ...] = ()
    seconds: float = 0.0
    error_estimate: float = 0.0
    tasks_issued: int = 0
    tasks_reinforcing: int = 0
    verified: bool = False
    set_aside: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    recomputed: int = 0

    def _table(self) -> Table:
        tasks = (
            f"{self.tasks_used} used of {self.tasks_issued} issued, {self.tasks_reinforcing} beyond the plan"
        )
        rows = [
            ("code", str(self.code or "none (direct)")),
            ("seconds", f"{self.seconds:.3g}"),
            ("error estimate", f"{self.error_estimate:.1e}"),
            ("tasks", self.code and tasks),
            ("tasks per worker", self.code and " ".join(map(str, self.tasks_per_worker))),
            ("recomputed", (self.code or self.recomputed) and f"{self.recomputed:,} entries"),
            ("verified", "yes" if self.verified else self.code and "no"),
            ("set aside", " ".join(map(str, self.set_aside))),
        ]
        return Table([(name, value) for name, value in rows if value], notes=self.notes)


def merged(first: Report, second: Report) -> Report:
    """The report of a call that made both products."""
    counts = zip_longest(first.tasks_per_worker, second.tasks_per_worker, fillvalue=0)
    return Report(
        code=first.code or second.code,
        tasks_used=first.tasks_used + second.tasks_used,
        tasks_per_worker=tuple(map(sum, counts)),
        error_estimate=max(first.error_estimate, second.error_estimate),
        tasks_issued=first.tasks_issued + second.tasks_issued,
        tasks_reinforcing=first.tasks_reinforcing + second.tasks_reinforcing,
        verified=first.verified or second.verified,
        set_aside=tuple(sorted({*first.set_aside, *second.set_aside})),
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
        recomputed=first.recomputed + second.recomputed,
    )


@dataclass(frozen=True)
class WorkerStats:
    """One worker, as ``Stats.workers`` lists it.

    Attributes:
        name: Its device, with the multiprocessors (SMs) of its share if it has one, or its address.
        state: ``"live"``, ``"overdue"``, ``"paused"``, ``"lost"`` or ``"set aside"``.
        gflops: Its estimated speed, or None until it has finished a task.
        link_rate: Bytes a second over its link, or None if it is local or not yet timed.
        queued: The tasks that it holds or that wait for it.
        done: The tasks that it has finished.
        wasted: Those of them that no decoding used.
        bytes_held: The size of the shards of resident matrices that it holds.
        bytes_sent: The size of all the shards of resident matrices that it has been given.
    """

    name: str
    state: str
    gflops: float | None
    link_rate: float | None
    queued: int
    done: int
    wasted: int
    bytes_held: int = 0
    bytes_sent: int = 0


@dataclass(frozen=True, repr=False)
class Stats(Tabular):
    """The engine now, with counts since it was made. Products taken directly are not counted.

    Attributes:
        workers: A ``WorkerStats`` for each worker, in worker order.
        jobs: The coded products that were decoded.
        jobs_running: Those under way.
        tasks_done: The tasks that were finished.
        tasks_wasted: Those of them that no decoding used.
        tasks_purged: The tasks that were dropped before they started.
    """

    workers: tuple[WorkerStats, ...]
    jobs: int
    jobs_running: int
    tasks_done: int
    tasks_wasted: int
    tasks_purged: int

    def _table(self) -> Table:
        return stats_table(self)


def stats_table(stats: Stats) -> Table:
    rows = [
        [str(number), w.name, w.state, _rate(w.gflops), _rate(w.link_rate and w.link_rate / 1e9)]
        + [str(count) for count in (w.queued, w.done, w.wasted)]
        for number, w in enumerate(stats.workers)
    ]
    totals = (
        f"jobs: {stats.jobs} decoded, {stats.jobs_running} running; "
        f"tasks: {stats.tasks_done} done, {stats.tasks_wasted} wasted, {stats.tasks_purged} purged"
    )
    heading: tuple[str, ...] = "worker", "name", "state", "GFLOP/s", "link GB/s", "queued", "done", "wasted"
    if any(w.bytes_sent for w in stats.workers):
        heading += "holds", "was sent"
        for row, w in zip(rows, stats.workers, strict=True):
            row += size_text(w.bytes_held), size_text(w.bytes_sent)
    return Table(rows[:_ROWS_SHOWN], heading, [_more(rows), totals])


@dataclass(frozen=True, slots=True)
class TaskRecord:
    """One task of a job's trace.

    Attributes:
        worker: The worker's number.
        product: A number that the tasks of one coded product share.
        start: When the worker began it, in ``time.perf_counter`` seconds; or ``end`` if it never did.
        end: When its fate was known.
        fate: ``"used"``; ``"unused"`` (finished, but not needed); ``"purged"`` (dropped); ``"lost"`` (with
            its worker); or ``"unfinished"`` (still at its worker when the product ended).
        reinforcing: Whether it was issued beyond the plan.
    """

    worker: int
    product: int
    start: float
    end: float
    fate: str
    reinforcing: bool


class Trace(Tabular, tuple[TaskRecord, ...]):
    """A tuple of ``TaskRecord``, one for each task of a job, in the order in which they were issued."""

    def _table(self) -> Table:
        origin = min((task.start for task in self), default=0.0)
        rows = [
            [str(number), str(task.worker)]
            + [f"{1e3 * (moment - origin):.1f}" for moment in (task.start, task.end)]
            + [task.fate + ", reinforcing" * task.reinforcing]
            for number, task in enumerate(self[:_ROWS_SHOWN])
        ]
        return Table(rows, ("task", "worker", "start ms", "end ms", "fate"), [_more(self)])


def _rate(value: float | None) -> str:
    return "-" if value is None else f"{value:.3g}"


def _more(rows: list[list[str]] | Trace) -> str:
    return f"and {len(rows) - _ROWS_SHOWN} more" if len(rows) > _ROWS_SHOWN else ""
