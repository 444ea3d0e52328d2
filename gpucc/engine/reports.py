"""What the engine tells of a job, and of itself."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest

from gpucc.codes import Code


@dataclass(frozen=True)
class Report:
    """How one call went. If it took several coded products, as tiles or limbs do, the counts are sums."""

    code: Code | None = None  # None if the product was taken directly
    tasks_used: int = 0  # results decoded
    tasks_per_worker: tuple[int, ...] = ()  # finished by then, in worker order
    seconds: float = 0.0
    error_estimate: float = 0.0  # of any entry, relative to ‖row of A‖·‖column of B‖
    tasks_issued: int = 0
    tasks_reinforcing: int = 0  # issued beyond the plan
    verified: bool = False
    set_aside: tuple[int, ...] = ()  # workers whose wrong results this job found
    notes: tuple[str, ...] = ()  # anything unusual, in words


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
    )


@dataclass(frozen=True)
class WorkerStats:
    name: str
    state: str  # "live", "overdue", "lost" or "set aside"
    gflops: float | None  # estimated; None until it has finished a task
    link_rate: float | None  # bytes a second; None if local or unknown
    queued: int
    done: int
    wasted: int  # finished tasks that no decode used


@dataclass(frozen=True)
class Stats:
    """The engine now, with counts since it was made. Products taken directly are not counted."""

    workers: tuple[WorkerStats, ...]
    jobs: int  # coded products decoded
    jobs_running: int
    tasks_done: int
    tasks_wasted: int
    tasks_purged: int  # dropped before they started


@dataclass
class TaskRecord:
    """One task on a timeline, in ``time.perf_counter`` seconds."""

    worker: int
    job: int
    start: float
    end: float
    fate: str  # "used"; "unused" (in time, but spare); "purged" (its job was over); "lost"
    reinforcing: bool
