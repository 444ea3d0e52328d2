"""Finds out whether a cluster's workers can reach a product's stores."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import NamedTuple

from gpucc.core.context import Context
from gpucc.core.shapes import TaskCost
from gpucc.engine.runtime import Runtime
from gpucc.stored.problem import RESUMES, check_time
from gpucc.stored.remote import Address, Reach, look
from gpucc.tasks.group import TaskGroup
from gpucc.tasks.members import Member
from gpucc.tasks.state import Task, TaskSet, Vacancy
from gpucc.workers.base import RemoteCall

_ANSWER_SECONDS = 30.0  # guessed: a worker may have to import Zarr first, from a slow disk
_STRAGGLER_SECONDS = 0.5  # guessed: how much longer the rest get, once the answers so far would do
_SHARE_OF_A_WORKER = 0.4  # guessed: of its memory. Dask spills others' data from 0.6


class Access(NamedTuple):
    """Which workers reach the store. One that has not answered is taken to, until it fails at a block."""

    readers: int
    write: bool
    memory: int  # that each can spare
    unable: frozenset[Member]


def workers_at_hand(runtime: Runtime) -> list[Member]:
    """Those that are present, but for one that only stands in for the next to join."""
    coordinator = runtime.pool.control().coordinator
    members = (coordinator.members[number] for number in coordinator.present)
    return [member for member in members if member.status.state != "lost"]


def find_access(
    runtime: Runtime, a: Address, b: Address, c: Address | None, context: Context
) -> Access | None:
    """None unless all the workers take remote calls, and at least half of those that answer can read."""
    ways = {member: executor.calls for member in workers_at_hand(runtime) if (executor := member.executor)}
    if not all(ways.values()):
        return None
    asked = {member: way.send(partial(look, a, b, c)) for member, way in ways.items() if way}
    deadline = time.monotonic() + _ANSWER_SECONDS
    while True:
        check_time(context)
        wait(asked.values(), 0.05)
        answers = {member: future.result() for member, future in asked.items() if future.done()}
        able = {member: answer for member, answer in answers.items() if isinstance(answer, Reach)}
        if enough := bool(able) and 2 * len(able) >= len(answers):
            deadline = min(deadline, time.monotonic() + _STRAGGLER_SECONDS)
        if len(answers) == len(asked) or time.monotonic() > deadline:
            break
    if not enough:
        return None
    unable, way = frozenset(answers.keys() - able.keys()), ways[next(iter(able))]
    memory = min((way and way.memory_limit()) or math.inf, *(reach.memory for reach in able.values()))
    write = all(reach.writes for reach in able.values())
    return Access(len(asked) - len(unable), write, int(_SHARE_OF_A_WORKER * memory), unable)


def await_a_worker(runtime: Runtime, context: Context) -> None:
    """A cluster that has scaled down to nothing gets an empty call, and as long for it as any job would."""
    if runtime.pool.hardware.local or workers_at_hand(runtime):
        return
    with TaskGroup(runtime.pool, context, RESUMES) as group:
        share_call(group, lambda task: RemoteCall(int), TaskCost(1.0, 0, 0, 0))
        group.wait()


def share_call(
    group: TaskGroup, call: Callable[[Task], RemoteCall], cost: TaskCost, workers: Sequence[int] | None = None
) -> TaskSet:
    """It goes to the worker that should finish it first, and to another too if that one is late or lost."""

    def next_task(vacancy: Vacancy) -> Task:
        return Task(0, vacancy.member, call, reinforcing=vacancy.reinforcing)

    return group.share(next_task, 1, 1, cost, workers=workers, purge=True)
