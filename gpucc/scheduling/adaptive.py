"""The adaptive rule: a task goes where it should finish first. A decision costs the same at any pool size."""

from __future__ import annotations

import math

from gpucc.scheduling.state import LIVE, ScheduledJob, ScheduledWorker
from gpucc.scheduling.views import expected_finishes

_ERRATIC = 0.25  # guessed: the spread from which tasks end so far out of order that a spare overtakes them
RUN_SECONDS = 1.5e-4  # measured, in the benchmark's gpu-host: the host's, for each further run
_SUPPLY = 3  # guessed: a task whose result is on its way, one running and one waiting


def should_take(worker: ScheduledWorker, job: ScheduledJob, waiting: float, now: float) -> bool:
    """Whether the busy workers could not finish all ``waiting`` tasks before this worker finished one.

    Idle workers are asked fastest first, so need not be counted. A worker thus declines only in favour of a
    busy one, whose result or alarm brings another offer: demand cannot be left waiting for ever.
    """
    size, scale = job.size, job.scale
    timing = size.timings[worker.id]
    finish = now + (timing.mean + timing.lag) * scale
    if worker.handed:
        if not timing.measured:
            return False
        # The less steady a worker is, the less its backlog can be relied on: bind later.
        queued = worker.free_at(now) + timing.step * scale * (1 + timing.spread)
        if queued > finish:
            finish = queued
    if (finish - now) * size.pooled <= waiting * scale or not timing.step:
        return True
    for rival, its, weight in size.rivals:
        if rival.handed and rival.state == LIVE and rival is not worker:
            slack = finish - rival.free_at(now)
            if slack > 0 and (job.allowed is None or rival.id in job.allowed):
                waiting -= weight * (slack // (its.step * scale))
                if waiting < 0.5:
                    return False
    return True


def fair_share(worker: ScheduledWorker, job: ScheduledJob, waiting: float) -> int:
    """How many of the ``waiting`` tasks fall to a timed worker, if all the live ones are to end together.

    It neither takes nor leaves so few that their run would cost the host more time than they take.
    """
    step = job.size.timings[worker.id].step * job.scale
    own = (worker.handed[0].step + worker.backlog) / step if worker.handed else 0.0
    tasks, rate = waiting + own, 1 / step
    for rival, its, weight in job.size.rivals:
        if rival is not worker and rival.state == LIVE and (job.allowed is None or rival.id in job.allowed):
            its_rate = weight / (its.step * job.scale)
            rate += its_rate
            tasks += its_rate * (rival.handed[0].step + rival.backlog) if rival.handed else 0.0
    share, least = math.ceil(tasks / rate / step - own), math.ceil(RUN_SECONDS / step)
    return max(share, least) if waiting - max(share, least) >= least else math.ceil(waiting)


def would_help(worker: ScheduledWorker, job: ScheduledJob, now: float, contested: bool) -> bool:
    """Whether a spare task on this worker should finish before the job otherwise would.

    Unless a later job wants the place (``contested``), it is enough that the worker might run dry.
    """
    timing = job.size.timings[worker.id]
    if timing.spread < _ERRATIC:
        return False
    if not contested and len(worker.handed) < _SUPPLY:
        return True
    job.horizon_uses -= 1
    if job.horizon_uses < 0:
        job.horizon = sorted(expected_finishes(job, now).values())[job.needed - job.done - 1]
        job.horizon_uses = len(job.handed) // 4
    if worker.handed:
        return worker.free_at(now) + timing.step * job.scale < job.horizon
    return now + (timing.mean + timing.lag) * job.scale < job.horizon
