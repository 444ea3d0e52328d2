"""The paper's delay model: each worker is an M/G/1 queue, behind an encoder and links, ahead of a decoder."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucc.errors import SettingError
from gpucc.scheduling.estimators import job_moments
from gpucc.scheduling.state import WorkerView


@dataclass(frozen=True, slots=True)
class Candidate:
    """The costs of one way to cut up a job. The counts may be fractional, as in the paper's figures."""

    label: Any
    needed: float  # K
    tasks: float  # KΩ
    cost: float  # operations in one task
    bytes_in: float = 0.0  # of one task
    bytes_out: float = 0.0
    encode_seconds: float = 0.0  # of the whole job
    decode_seconds: float = 0.0
    nbytes: float = 0.0  # that a task reads and writes
    repeats: int = 1  # how many such jobs the product takes, one after another


class Delay(NamedTuple):
    """A predicted delay in parts. ``waiting`` is for earlier jobs, and ``straggling`` for late tasks."""

    encode: float = 0.0
    link_in: float = 0.0
    waiting: float = 0.0
    compute: float = 0.0
    straggling: float = 0.0
    link_out: float = 0.0
    decode: float = 0.0

    @property
    def total(self) -> float:
        return sum(self)


class ServiceTimes(NamedTuple):
    """The times that a whole job would take on one worker."""

    worker: int
    mean: float  # E[T]
    second: float  # E[T²]
    link_in: float  # I_in / c
    link_out: float  # I_out / c


def service(candidate: Candidate, worker: WorkerView) -> ServiceTimes:
    assert worker.rate
    task = candidate.cost / worker.rate
    mean, second = job_moments(task, task * task * (1 + worker.variability), candidate.tasks)
    per_byte = candidate.tasks / worker.link_rate if worker.link_rate else 0.0
    return ServiceTimes(
        worker.worker, mean, second, candidate.bytes_in * per_byte, candidate.bytes_out * per_byte
    )


def polydot_costs(
    n: float, s: float, t: float, redundancy: float, encode_rate: float, decode_rate: float
) -> Candidate:
    """The paper's costs of PolyDot on n × n matrices, in symbols and multiply-adds. s and t may be real."""
    needed = t * t * (2 * s - 1)
    return Candidate(
        label=(s, t),
        needed=needed,
        tasks=needed * redundancy,
        cost=n**3 / (s * t * t),
        bytes_in=2 * n * n / (s * t),
        bytes_out=n * n / (t * t),
        encode_seconds=needed * redundancy * n * n / encode_rate,
        decode_seconds=(n * n * needed + needed**3) / decode_rate,
    )


def queueing_time(mean: float, second: float, arrival_rate: float) -> float:
    """Pollaczek-Khinchin: the mean wait before service at an M/G/1 queue, λE[T²] / 2(1 − λE[T])."""
    load = arrival_rate * mean
    return arrival_rate * second / (2 * (1 - load)) if load < 1 else math.inf


def bottlenecks(candidate: Candidate, times: ServiceTimes) -> dict[str, float]:
    """The stages that take longer over a job than this worker does. A *valid* worker has none."""
    stages = {
        "encoding": candidate.encode_seconds,
        "incoming link": times.link_in,
        "outgoing link": times.link_out,
        "decoding": candidate.decode_seconds,
    }
    return {stage: seconds for stage, seconds in stages.items() if seconds > times.mean}


def select_workers(
    candidate: Candidate,
    pool: Sequence[ServiceTimes],
    arrival_rate: float,
    margin: float,
    *,
    strict: bool = True,
) -> list[ServiceTimes]:
    """The fastest valid workers that together serve (1 + Θ) times the arrival rate, Θ being ``margin``.

    Raises ``SettingError`` naming the condition that fails. Unless ``strict``, a stable pool that is short of
    the margin is taken whole.
    """
    valid = sorted(
        (times for times in pool if not bottlenecks(candidate, times)), key=lambda times: times.mean
    )
    pooled = 0.0
    for count, times in enumerate(valid, 1):
        pooled += 1 / (arrival_rate * times.mean)
        if pooled >= 1 + margin and pooled > 1 + 1e-9:
            return valid[:count]
    if pooled > 1 + 1e-9 and not strict:
        return valid
    invalid = ""
    if len(valid) < len(pool):
        times = max((times for times in pool if bottlenecks(candidate, times)), key=lambda times: times.mean)
        stage, seconds = max(bottlenecks(candidate, times).items(), key=lambda item: item[1])
        invalid = (
            f"{len(pool) - len(valid)} of {len(pool)} workers are not valid; for worker {times.worker}, "
            f"{stage} takes {seconds:.3g} a job and computing only {times.mean:.3g}"
        )
    if invalid and not valid:
        raise SettingError(f"validity fails: {invalid}")
    condition = f"the margin {margin:g} is not met" if pooled > 1 + 1e-9 else "the pool is unstable"
    raise SettingError(
        f"{condition}: the valid workers serve {pooled:.3g} times the arrival rate {arrival_rate:g}"
        + (f" ({invalid})" if invalid else "")
    )


def execution_delay(
    candidate: Candidate, selected: Sequence[ServiceTimes], shares: Mapping[int, float], arrival_rate: float
) -> Delay:
    """D_exe: encoding, decoding, and the *mean over workers* of each one's delay, weighted by its share.

    Raises ``SettingError`` if a share is more than its worker can serve.
    """
    link_in = waiting = compute = link_out = 0.0
    for times in selected:
        share = shares[times.worker]
        if share * arrival_rate * times.mean >= 1:
            raise SettingError(
                f"worker {times.worker} is unstable: its share is {share:.3g}, "
                f"and it can serve one below {1 / (arrival_rate * times.mean):.3g}"
            )
        weight = share / len(selected)
        link_in += weight * times.link_in
        waiting += weight * queueing_time(times.mean, times.second, arrival_rate * share)
        compute += weight * times.mean
        link_out += weight * times.link_out
    return Delay(candidate.encode_seconds, link_in, waiting, compute, 0.0, link_out, candidate.decode_seconds)
