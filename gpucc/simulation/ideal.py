"""The paper's ``ideal`` baseline. It needs foresight, so it cannot be a policy of the scheduler."""

from __future__ import annotations

import math
from bisect import insort
from heapq import heappop, heapreplace

import numpy as np

from gpucc.delay.ranking import rank
from gpucc.scheduling import WorkerView
from gpucc.simulation.cluster import Cluster, StudySettings, whole
from gpucc.simulation.stream import SimulatedRun, Stream


def run_ideal(
    cluster: Cluster, settings: StudySettings, stream: Stream, rngs: list[np.random.Generator]
) -> SimulatedRun:
    """Each task, in order, reaches the next worker to fall idle at that very moment.

    Results still cross the link. The genie purges as soon as K tasks are computed, before their results are
    in. It knows which machine will never finish a task, and skips it; but, as in the paper, it does not hold
    a task back from a slow one.
    """
    machines = cluster.machines
    views = [WorkerView(i, rate=x.rate, link_rate=x.link_rate) for i, x in enumerate(machines)]
    code = rank(cluster.codes, views, arrival_rate=cluster.arrivals.rate)[0].candidate
    needed, tasks = whole(code.needed), whole(code.tasks)
    draws = [machine.sampler(rng) for machine, rng in zip(machines, rngs, strict=True)]
    sending = [code.bytes_out / machine.link_rate if machine.link_rate else 0.0 for machine in machines]
    link_free = [0.0] * len(machines)
    idle = [(0.0, i) for i in range(len(machines))]
    spans: list[tuple[float, float, int]] = []

    for job in range(stream.jobs):
        ready = stream.encode(code, stream.arrived[job])
        computed: list[float] = []
        results: list[float] = []
        while idle and len(results) < tasks:
            free, i = idle[0]
            start = max(free, ready)
            if settings.purge and len(computed) >= needed and computed[needed - 1] <= start:
                break
            end = machines[i].finish(start, code.cost * draws[i]())
            link_free[i] = (max(link_free[i], end) if machines[i].link_queues else end) + sending[i]
            if link_free[i] >= machines[i].dies_at or end == math.inf:
                heappop(idle)
                continue
            heapreplace(idle, (end, i))
            insort(computed, end)
            results.append(link_free[i])
            spans.append((start, end, i))
        if len(results) >= needed:
            stream.decode(job, sorted(results)[needed - 1])
        else:
            stream.decode(job, ready, failed=True)

    spans = [span for span in spans if span[0] < stream.end]
    busy = sum([min(end, stream.end) - start for start, end, _ in spans])
    done = np.bincount([i for _, _, i in spans], minlength=len(machines)).tolist()
    return stream.outcome(len(spans) * code.cost, busy, done)
