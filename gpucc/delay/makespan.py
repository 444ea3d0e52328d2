"""How long a job of whole tasks takes on idle workers. Unlike D_exe, this waits for the last result."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from gpucc.delay.model import Candidate, Delay
from gpucc.scheduling.shares import Apportioner
from gpucc.scheduling.state import WorkerView


class WorkerTimes(NamedTuple):
    """One worker's times for one task. Its k-th result comes at ``head + k·step``."""

    view: WorkerView
    step: float  # the slower of computing and the link, since prefetching overlaps them
    head: float  # the faster, which shows once


def worker_times(
    candidate: Candidate, workers: Sequence[WorkerView], task_overhead: float
) -> list[WorkerTimes]:
    result = []
    for view in workers:
        assert view.rate
        compute = candidate.cost / view.rate + task_overhead
        link = (candidate.bytes_in + candidate.bytes_out) / view.link_rate if view.link_rate else 0.0
        result.append(WorkerTimes(view, max(compute, link, 1e-12), min(compute, link)))
    return result


def first_results(
    pool: Sequence[WorkerTimes], count: int, limits: Sequence[int] | None = None
) -> tuple[float, list[int]]:
    """When the first ``count`` results are in, and how many each worker gave, up to its limit."""
    # By the time that fractional tasks would take, each worker has certainly done its whole ones.
    fluid = count / sum([1 / times.step for times in pool])
    done = [max(int((fluid - times.head) / times.step), 0) for times in pool]
    if limits is not None:
        done = list(map(min, done, limits))
    finishes = [(times.head + (done[i] + 1) * times.step, i) for i, times in enumerate(pool)]
    heapq.heapify(finishes)
    missing, end = count - sum(done), fluid
    while missing > 0:
        end, i = heapq.heappop(finishes)
        if limits is None or done[i] < limits[i]:
            done[i] += 1
            missing -= 1
            heapq.heappush(finishes, (end + pool[i].step, i))
    return end, done


def whole_tasks(weights: Sequence[float], tasks: int) -> list[int]:
    counts = Apportioner(dict(enumerate(weights))).take(tasks)
    return [counts.get(index, 0) for index in range(len(weights))]


def job_delay(
    candidate: Candidate, pool: Sequence[WorkerTimes], policy: str, jobs: int
) -> tuple[Delay, list[int]]:
    """The time for each of ``jobs`` jobs that run together, and each worker's tasks."""
    needed, tasks = math.ceil(candidate.needed), math.ceil(candidate.tasks)
    fixed = policy != "adaptive"
    if fixed:
        weights = [1.0 if policy == "uniform" else 1 / times.step for times in pool]
        split = whole_tasks(weights, tasks)
        end, used = first_results(pool, needed * jobs, whole_tasks(weights, tasks * jobs))
    else:
        end, used = first_results(pool, needed * jobs)
        split = used if jobs == 1 else whole_tasks(used, needed)
    uneven = _unevenness(pool, used, tasks - needed, fixed)
    late = _leftover(pool, used, end, tasks - needed) if not fixed and jobs == 1 else 0.0
    last = max(zip(pool, used, strict=True), key=lambda pair: pair[1] * pair[0].step)
    view, nbytes = last[0].view, candidate.bytes_in + candidate.bytes_out
    link = 0.0
    if view.link_rate and nbytes:
        link_bound = nbytes / view.link_rate >= last[0].step
        link = min(nbytes / view.link_rate * (last[1] if link_bound else 1), end)
    link_in = link * candidate.bytes_in / nbytes if link else 0.0
    delay = Delay(
        encode=candidate.encode_seconds,
        link_in=link_in / jobs,
        compute=(end - link) / jobs,
        straggling=(uneven + late) / jobs,
        link_out=(link - link_in) / jobs,
        decode=candidate.decode_seconds,
    )
    return delay, split


# What follows is rough: good for ranking tilings and redundancies, and not as a forecast.


def _unevenness(pool: Sequence[WorkerTimes], used: Sequence[int], spare: int, fixed: bool) -> float:
    busy, total = [(times, count) for times, count in zip(pool, used, strict=True) if count], sum(used)
    # Late binding evens out all but each worker's last task; a fixed split adds its tasks' variances.
    deviation = sum(
        [
            n / total * times.step * math.sqrt(times.view.variability * (n if fixed else 1))
            for times, n in busy
        ]
    )
    # The latest of n normal times is about √(2 ln n) deviations late. Spare tasks let the latest be ignored.
    ignored = spare * len(busy) / total if fixed else spare
    # The factor of 0.7 is guessed.
    return deviation * 0.7 * math.sqrt(2 * math.log(max(len(busy) / (1 + ignored), min(len(busy), 2))))


def _leftover(pool: Sequence[WorkerTimes], used: Sequence[int], end: float, spare: int) -> float:
    """A running task cannot be stopped, so spare ones that outlast their job delay the next."""
    if not spare:
        return 0.0
    starts = sorted([(count * times.step, times.step) for times, count in zip(pool, used, strict=True)])
    return sum([max(start + step - end, 0.0) for start, step in starts[:spare]]) / len(pool)
