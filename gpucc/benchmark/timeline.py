"""A short recorded run, and its trace in the format that Chrome and Perfetto open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpucc import Engine, Systematic
from gpucc.benchmark.pools import faults_expected, mixed_pool
from gpucc.benchmark.workload import Workload
from gpucc.core.reports import TaskRecord

N, JOBS, STALL_AFTER_JOBS, HANG_AFTER_JOBS = 512, 4, 1, 2
STALL = 0.18  # seconds
SLOWDOWN = 8  # tasks of many milliseconds, which a small or busy machine also keeps on time
CODE = Systematic(6)
TRACE_COLOURS = {"used": "good", "reinforcing": "bad", "purged": "grey", "lost": "terrible"}


class Recording(NamedTuple):
    title: str
    workers: Sequence[str]
    tasks: Sequence[TaskRecord]


def record() -> Recording:
    """A few jobs, one at a time, on the mixed workers. The third worker stalls once; then the first hangs."""
    work, pool = Workload(N), mixed_pool(SLOWDOWN)
    tasks: list[TaskRecord] = []
    with faults_expected(), Engine(pool, code=CODE, redundancy=1.0) as engine:
        work.singly(engine, 3)
        for delivered in range(JOBS):
            pool[2].stall = STALL * (delivered == STALL_AFTER_JOBS)
            pool[0].stopped = delivered >= HANG_AFTER_JOBS
            job = engine.submit(*work.pairs[0])
            job.result()
            tasks += job.trace or ()
    # A job's trace ends with the job, and the task that hung goes on for good.
    hung = [
        task for task in tasks if task.worker == 0 and task.fate == "unfinished" and task.start < task.end
    ][-1:]
    last = max(task.end for task in tasks)
    tasks = [replace(task, fate="lost", end=last) if task in hung else task for task in tasks]
    title = f"{JOBS} products of N = {N} with {CODE} on simulated workers: one stalls, then one hangs"
    return Recording(title, [f"{worker.gflops:g} GFLOP/s" for worker in pool], tasks)


def kind_of(task: TaskRecord) -> str:
    """One of "used", "reinforcing" (and used), "purged" (dropped, or not needed) and "lost"."""
    if task.fate == "used":
        return "reinforcing" if task.reinforcing else "used"
    return "lost" if task.fate == "lost" else "purged"


def chrome_trace(recording: Recording) -> dict[str, Any]:
    origin = min(task.start for task in recording.tasks)
    names = [{"ph": "M", "pid": 0, "name": "process_name", "args": {"name": recording.title}}] + [
        {"ph": "M", "pid": 0, "tid": index + 1, "name": "thread_name", "args": {"name": name}}
        for index, name in enumerate(recording.workers)
    ]
    spans = [
        {
            "ph": "X",
            "pid": 0,
            "tid": task.worker + 1,
            "name": f"job {task.product}: {kind_of(task)}",
            "cat": kind_of(task),
            "cname": TRACE_COLOURS[kind_of(task)],
            "ts": (task.start - origin) * 1e6,
            "dur": (task.end - task.start) * 1e6,
            "args": {"job": task.product, "fate": task.fate, "reinforcing": task.reinforcing},
        }
        for task in recording.tasks
    ]
    return {"displayTimeUnit": "ms", "traceEvents": names + spans}
