"""Read-only answers about the scheduler's state."""

from __future__ import annotations

import math

from gpucc.scheduling.kinds import Kind
from gpucc.scheduling.state import LIVE, LOST, OVERDUE, Job, Worker, WorkerView


def view(worker: Worker, kinds: list[Kind]) -> WorkerView:
    """Describe a worker by the first of ``kinds`` at which it has been timed."""
    rate, variability, overhead = worker.rate, worker.variability or 0.0, 0.0
    cost = None
    for kind in kinds:
        pace = kind.paces[worker.id]
        if pace.measured:
            rate, variability, overhead = (
                kind.cost / pace.mean,
                pace.moments.variability,
                pace.step - pace.mean,
            )
            cost = kind.cost
            break
    return WorkerView(
        worker.id,
        "lost" if worker.state == LOST else "overdue" if worker.state == OVERDUE else "live",
        rate,
        variability,
        worker.link_rate,
        len(worker.handed) + sum(job.reserved.get(worker.id, 0) for job in set(worker.queue)),
        worker.done,
        worker.straggle_rate,
        worker.straggle_seconds,
        overhead,
        cost,
    )


def expected_finishes(job: Job, now: float) -> dict[int, float]:
    """When each of the job's handed tasks should finish; never, on a late worker."""
    finishes = {}
    for worker in {task.worker for task in job.handed.values()}:
        finish = worker.free_at(now) if worker.state == LIVE else math.inf
        for task in reversed(worker.handed):
            if task.job is job:
                finishes[task.id] = finish
            finish -= task.step
    return finishes
