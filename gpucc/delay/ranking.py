"""Algorithm 1: choose the code, the workers and the split together."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

from gpucc.delay.makespan import job_delay, whole_tasks, worker_times
from gpucc.delay.model import Candidate, Delay, execution_delay, queueing_time, select_workers, service
from gpucc.errors import SettingError
from gpucc.scheduling.split import optimal_split
from gpucc.scheduling.state import WorkerView

_SATURATING = 8  # guessed: jobs at once that stand for a pool that never rests
_SHARE_DRIFT = 1 / 8  # guessed: of the pooled rate. A change in less of it hardly moves the best plan


@dataclass(frozen=True, slots=True)
class Option:
    """One candidate, planned."""

    candidate: Candidate
    workers: tuple[int, ...]  # selected
    split: dict[int, int]  # tasks for each of them
    delay: Delay
    problem: str | None = None  # the model's condition that fails; ``delay`` is then a job's at saturation


def rank(
    candidates: Iterable[Candidate],
    workers: Sequence[WorkerView],
    policy: str = "adaptive",
    arrival_rate: float | None = None,
    *,
    concurrent: int = 1,
    margin: float = 2.0,
    task_overhead: float = 0.0,
    default_rate: float = 1e10,
) -> list[Option]:
    """Plan each candidate, and return the options by rising delay; those with a ``problem`` come last.

    With an arrival rate, the fixed policies follow the paper: valid workers up to the ``margin`` Θ, the
    split, and D_exe. The adaptive one treats the pool as one M/G/1 server. With none, the delay is the time
    for each job when ``concurrent`` run together: 1 for a blocking call, and the window for a back-pressured
    stream.

    ``task_overhead`` is added to every task's time. A worker of unknown speed counts as average, or as
    ``default_rate`` if all are unknown. Raises ``SettingError`` only if there is no worker.
    """
    pool = _usable(workers, default_rate)
    everyone = tuple(view.worker for view in pool)

    def closed_loop(candidate: Candidate, jobs: int, problem: str | None = None) -> Option:
        delay, split = job_delay(candidate, worker_times(candidate, pool, task_overhead), policy, jobs)
        return Option(candidate, everyone, dict(zip(everyone, split, strict=True)), delay, problem)

    def plan(candidate: Candidate) -> Option:
        if arrival_rate is None:
            return closed_loop(candidate, concurrent)
        try:
            if policy == "adaptive":
                return _queued(closed_loop(candidate, 1), pool, arrival_rate, task_overhead)
            loaded = [_slowed(view, candidate, task_overhead) for view in pool]
            least = max(margin, candidate.tasks / candidate.needed - 1)
            option = paper_option(candidate, loaded, arrival_rate, least, policy=policy, strict=False)
            return _with_whole_tasks(option, loaded, policy)
        except SettingError as error:
            return closed_loop(candidate, _SATURATING, str(error))

    options = [plan(candidate) for candidate in candidates]
    return sorted(options, key=lambda o: (o.problem is not None, o.delay.total, o.candidate.tasks))


def paper_option(
    candidate: Candidate,
    workers: Sequence[WorkerView],
    arrival_rate: float,
    margin: float,
    *,
    policy: str = "optimal",
    strict: bool = True,
) -> Option:
    """One round of Algorithm 1's loop. Raises ``SettingError`` naming the condition that fails."""
    pool = [service(candidate, view) for view in workers]
    selected = select_workers(candidate, pool, arrival_rate, margin, strict=strict)
    numbers, mean, second, link_in, link_out = zip(*selected, strict=True)
    if policy == "uniform" or len(selected) == 1:
        shares = [1 / len(selected)] * len(selected)
    else:
        transfer = [a + b for a, b in zip(link_in, link_out, strict=True)]
        shares = optimal_split(mean, second, arrival_rate, transfer_time=transfer).tolist()
    delay = execution_delay(candidate, selected, dict(zip(numbers, shares, strict=True)), arrival_rate)
    split = whole_tasks(shares, math.ceil(candidate.tasks))
    return Option(candidate, numbers, dict(zip(numbers, split, strict=True)), delay)


def drifted(before: Sequence[WorkerView], now: Sequence[WorkerView], tolerance: float = 0.25) -> bool:
    """Whether a plan made for the workers as they were should be made again. The tolerance is guessed."""

    def moved(old: float | None, new: float | None) -> bool:
        return max(old / new, new / old) > 1 + tolerance if old and new else bool(old) != bool(new)

    if [view.worker for view in before] != [view.worker for view in now]:
        return True
    rates = [max(a.rate or 0.0, b.rate or 0.0) for a, b in zip(before, now, strict=True)]
    changed = [
        a.state != b.state
        or moved(a.rate, b.rate)
        or moved(a.link_rate, b.link_rate)
        or moved(1 + a.variability, 1 + b.variability)
        for a, b in zip(before, now, strict=True)
    ]
    return sum(compress(rates, changed)) > _SHARE_DRIFT * sum(rates)


def _usable(workers: Sequence[WorkerView], default_rate: float) -> list[WorkerView]:
    pool = [v for v in workers if v.state == "live"] or [v for v in workers if v.state == "overdue"]
    if not pool:
        raise SettingError("there is no worker to plan for")
    known = [view.rate for view in pool if view.rate]
    average = sum(known) / len(known) if known else default_rate
    return [view if view.rate else replace(view, rate=average) for view in pool]


def _slowed(view: WorkerView, candidate: Candidate, task_overhead: float) -> WorkerView:
    """The worker with the overhead folded into its rate, since the paper's model has no term for it."""
    assert view.rate
    if not task_overhead or not candidate.cost:
        return view
    return replace(view, rate=1 / (1 / view.rate + task_overhead / candidate.cost))


def _with_whole_tasks(option: Option, pool: Sequence[WorkerView], policy: str) -> Option:
    """Add the wait for the last task. D_exe ignores it, and so would choose one huge task."""
    candidate = option.candidate
    selected = worker_times(candidate, [view for view in pool if view.worker in option.split], 0.0)
    single, _ = job_delay(candidate, selected, policy, 1)
    fluid = candidate.needed / sum([1 / times.step for times in selected])
    straggling = max(single.compute - fluid, 0) + single.straggling
    return replace(option, delay=option.delay._replace(straggling=straggling))


def _queued(option: Option, pool: Sequence[WorkerView], arrival_rate: float, task_overhead: float) -> Option:
    candidate = option.candidate
    pooled = sum([1 / times.step for times in worker_times(candidate, pool, task_overhead)])
    stages = {
        "encoding": candidate.encode_seconds,
        "the pool": candidate.needed / pooled,
        "decoding": candidate.decode_seconds,
    }
    stage, seconds = max(stages.items(), key=lambda item: item[1])
    waiting = queueing_time(seconds, seconds * seconds, arrival_rate)
    if waiting == math.inf:
        raise SettingError(
            f"{stage} is unstable: it serves {1 / seconds:.3g} jobs a second of {arrival_rate:g}"
        )
    return replace(option, delay=option.delay._replace(waiting=waiting))
