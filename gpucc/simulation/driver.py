"""One discrete-event run of the real scheduler against simulated machines."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush

import numpy as np

from gpucc.delay.model import Candidate
from gpucc.delay.selection import Offer, Selector
from gpucc.scheduling import Scheduler
from gpucc.scheduling import messages as m
from gpucc.simulation.cluster import Cluster, Machine, StudySettings, whole
from gpucc.simulation.stream import SimulatedRun, Stream

_RESULT, _ARRIVAL, _ENCODED, _DEATH = range(4)


@dataclass(slots=True, eq=False)
class _Task:
    id: int
    worker: _Worker
    code: Candidate
    work: float  # seconds at full speed
    received: float
    start: float = 0.0
    end: float = 0.0
    returned: float = 0.0  # its entry in the calendar counts only while it has this time


@dataclass(slots=True, eq=False)
class _Worker:
    """A machine as three first-come-first-served stages: link in, processor, link out."""

    machine: Machine
    draw: Callable[[], float]
    per_byte: float
    link_free: float = 0.0
    tasks: list[_Task] = field(default_factory=list)
    done: int = 0


class Driver:
    """A task's whole course is known once it is handed out, so only its result is an event."""

    def __init__(
        self, cluster: Cluster, settings: StudySettings, stream: Stream, rngs: list[np.random.Generator]
    ) -> None:
        self.scheduler = Scheduler(
            settings.policy,
            purge=settings.purge,
            reinforce=settings.reinforce,
            arrival_rate=cluster.arrivals.rate if cluster.arrivals.declared else None,
            patience=math.inf,
            grace=cluster.grace,
            prefetch=cluster.prefetch,
            tuning=cluster.tuning,
        )
        self._cluster = cluster
        self._stream = stream
        self._workers = [
            _Worker(machine, machine.sampler(rng), 1 / machine.link_rate if machine.link_rate else 0.0)
            for machine, rng in zip(cluster.machines, rngs, strict=True)
        ]
        self._calendar: list[tuple[float, int, int]] = []
        self._tasks: dict[int, _Task] = {}
        self._selections: dict[int, tuple[int, ...] | None] = {}
        self._now = 0.0  # of the latest arrival
        self._selector = Selector(settings.policy, cluster.tuning.margin, lambda: self._now)
        self._operations = self._busy = 0.0

    def run(self) -> SimulatedRun:
        calendar, scheduler, stream, tasks = self._calendar, self.scheduler, self._stream, self._tasks
        for number, machine in enumerate(self._cluster.machines):
            known = (machine.rate, machine.variability, machine.link_rate) if machine.declared else ()
            self._send(m.WorkerJoined(number, *known), 0.0)
            heappush(calendar, (machine.dies_at, _DEATH, number))
        heappush(calendar, (stream.arrived[0], _ARRIVAL, 0))

        while stream.undelivered:
            if scheduler.deadline < (calendar[0][0] if calendar else math.inf):
                self._send(m.Timer(), scheduler.deadline)
                continue
            if not calendar or calendar[0][0] == math.inf:
                break  # every machine is frozen for good
            now, what, number = heappop(calendar)
            if what == _RESULT:
                task = tasks.get(number)
                if task is not None and task.returned == now:
                    self._send(self._finish(task), now)
            elif what == _ARRIVAL:
                self._arrive(number, now)
            elif what == _ENCODED:
                self._submit(number, now)
            else:
                self._stop(self._workers[number], now)
                self._send(m.WorkerLost(number), now)

        for worker in self._workers:
            self._stop(worker, stream.end)
        return stream.outcome(self._operations, self._busy, [worker.done for worker in self._workers])

    def _send(self, event: m.Event, now: float) -> None:
        instructions = self.scheduler.handle(event, now)
        # Answers go to the back, so that instructions are carried out in the order in which they were given.
        for instruction in instructions:
            if type(instruction) is m.Run:
                self._start(instruction, now)
            elif type(instruction) is m.Purge:
                for number in instruction.tasks:
                    if self._drop(number, now):
                        instructions += self.scheduler.handle(m.TaskDropped(number), now)
            elif type(instruction) is m.Decode:
                self._deliver(instruction.job, now, failed=False)
                instructions += self.scheduler.handle(m.JobClosed(instruction.job), now)
            elif type(instruction) is m.Abandon:
                self._deliver(instruction.job, now, failed=True)

    # Jobs

    def _arrive(self, job: int, now: float) -> None:
        stream = self._stream
        code, self._selections[job] = self._choose(now)
        heappush(self._calendar, (stream.encode(code, now), _ENCODED, job))
        if job + 1 < len(stream.arrived):
            heappush(self._calendar, (stream.arrived[job + 1], _ARRIVAL, job + 1))

    def _choose(self, now: float) -> tuple[Candidate, tuple[int, ...] | None]:
        """The code and the workers, chosen as the engine chooses them."""
        cluster, scheduler, self._now = self._cluster, self.scheduler, now
        if len(cluster.codes) == 1 and cluster.tuning.margin == math.inf:
            return cluster.codes[0], None
        best, *_ = self._selector.choose(
            None,
            lambda pool: Offer(cluster.codes),
            lambda sizes: ([scheduler.snapshot(now, size) for size in sizes], scheduler.arrival_rate),
            overlap=cluster.arrivals.in_flight or 1,
        )
        return best.candidate, best.workers

    def _submit(self, job: int, now: float) -> None:
        code = self._stream.codes[job]
        event = m.JobArrived(
            job,
            whole(code.needed),
            whole(code.tasks),
            code.cost,
            code.bytes_in,
            code.bytes_out,
            workers=self._selections.pop(job),
            open_loop=self._cluster.arrivals.in_flight is None,
        )
        self._send(event, now)

    def _deliver(self, job: int, now: float, *, failed: bool) -> None:
        stream = self._stream
        new = stream.decode(job, now, failed=failed)
        # An earlier arrival that is still to come will bring these itself.
        if new and new[0] == len(stream.codes):
            heappush(self._calendar, (stream.arrived[new[0]], _ARRIVAL, new[0]))

    # Tasks

    def _start(self, run: m.Run, now: float) -> None:
        worker, code = self._workers[run.worker], self._stream.codes[run.job]
        sending = worker.link_free if worker.link_free > now and worker.machine.link_queues else now
        worker.link_free = sending + code.bytes_in * worker.per_byte
        received = worker.link_free + worker.machine.latency
        task = self._tasks[run.task] = _Task(run.task, worker, code, code.cost * worker.draw(), received)
        self._schedule(task, worker.tasks[-1] if worker.tasks else None)
        worker.tasks.append(task)

    def _schedule(self, task: _Task, before: _Task | None) -> None:
        worker, machine = task.worker, task.worker.machine
        start = task.start = before.end if before and before.end > task.received else task.received
        end = task.end = machine.finish(start, task.work) if machine.slowdowns else start + task.work
        sending = before.returned if before and before.returned > end and machine.link_queues else end
        task.returned = returned = sending + task.code.bytes_out * worker.per_byte
        heappush(self._calendar, (returned, _RESULT, task.id))

    def _finish(self, task: _Task) -> m.TaskDone:
        worker, code, seconds = task.worker, task.code, task.end - task.start
        del self._tasks[task.id]
        worker.tasks.remove(task)
        worker.done += 1
        self._operations += code.cost
        self._busy += seconds
        nbytes = code.bytes_in + code.bytes_out
        return m.TaskDone(task.id, seconds, True, nbytes, nbytes * worker.per_byte)

    def _drop(self, number: int, now: float) -> bool:
        task = self._tasks.get(number)
        if task is None or task.start < now:
            return False
        del self._tasks[number]
        held = task.worker.tasks
        at = held.index(task)
        del held[at]
        for i in range(at, len(held)):
            held[i].received = max(held[i].received, now)
            self._schedule(held[i], held[i - 1] if i else None)
        return True

    def _stop(self, worker: _Worker, now: float) -> None:
        """Forget the machine's tasks, and count what it has computed of them."""
        for task in worker.tasks:
            del self._tasks[task.id]
            if task.start < now:
                self._operations += task.code.cost
                self._busy += min(task.end, now) - task.start
        worker.tasks.clear()
