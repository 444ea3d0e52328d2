"""Algorithm 2: when a job's workers turn out slower than expected, others make up the difference."""

from __future__ import annotations

import math

from gpucc.scheduling.state import LIVE, ScheduledJob, ScheduledWorker


def reinforcements(
    job: ScheduledJob, workers: dict[int, ScheduledWorker], threshold: float
) -> dict[int, int]:
    """Further tasks for workers that have moved on from ``job``. Records them as its helpers.

    The deficit μ_Δ = μ_E − μ_R − μ_FB is the rate expected of the workers still on the job, less their
    present rate, less that of helpers still at work. It must reach ``threshold`` times μ_E.
    """
    assert job.promised is not None
    timings = job.size.timings
    working = {task.worker.id for task in job.handed.values()}.union(job.reserved)
    helpers = {w: rate for w, rate in (job.helpers or {}).items() if w in working}
    planned = [w for w in working if w in job.promised and w not in helpers]
    expected = sum([job.promised[w] for w in planned])
    realised = sum([1 / timings[w].mean for w in planned if workers[w].state == LIVE])
    deficit = expected - realised - sum(helpers.values())
    if not planned or deficit < threshold * expected:
        return {}

    free = [
        (1 / timings[w.id].mean, w.id)
        for w in workers.values()
        if w.state == LIVE
        and timings[w.id].mean
        and w.id not in working
        and (job.allowed is None or w.id in job.allowed)
        and all(task.job.order > job.order or task.job.closed for task in w.handed)
    ]
    if not free:
        return {}
    # The fastest set whose rates fit in the deficit, greedily. If each is too fast, the slowest still helps.
    chosen: dict[int, float] = {}
    for rate, worker in sorted(free, reverse=True):
        if rate <= deficit:
            chosen[worker] = rate
            deficit -= rate
    if not chosen:
        rate, worker = min(free)
        chosen[worker] = rate

    pooled = realised + sum(helpers.values()) + sum(chosen.values())
    job.helpers = helpers | chosen
    return {w: math.ceil((job.needed - job.done) * rate / pooled) for w, rate in chosen.items()}
