"""Which task a worker takes next.

A job's tasks wait in one of three places. *Reserved* ones belong to one worker, by a fixed split or by
Algorithm 2. *Demand* is what the job still lacks beyond all that is counted on; it goes to whoever should
finish it first. That is all of an adaptive job, and under every policy the replacement for late or lost work.
*Spare* tasks are redundancy, never counted on, for workers that are idle or can overtake the job's last
tasks.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from operator import attrgetter

from gpucc.scheduling.adaptive import should_take, would_help
from gpucc.scheduling.deadlines import Deadlines
from gpucc.scheduling.messages import Instruction, Run
from gpucc.scheduling.state import ScheduledJob, ScheduledTask, ScheduledWorker, SizeClass

_order = attrgetter("order")
_PROBE_BEYOND = 2.5  # guessed: a worker this much slower than the fastest may never be chosen, so never timed


class TaskDispatcher:
    """Hands out tasks, appending the instructions to ``out``."""

    def __init__(self, workers: dict[int, ScheduledWorker], deadlines: Deadlines, prefetch: int) -> None:
        self.out: list[Instruction] = []
        self.tasks: dict[int, ScheduledTask] = {}
        self._workers = workers
        self._deadlines = deadlines
        self._prefetch = prefetch
        self._next_task = 0
        self._wanting: list[ScheduledJob] = []  # those with demand, by order
        self._sparing: list[ScheduledJob] = []  # those with spare tasks, by order
        self.idle: list[tuple[float, int]] = []  # live workers with no task, fastest first at
        self._idle_size: SizeClass | None = None  # this size of task
        self._probe_cursor = 0

    def review(self, job: ScheduledJob) -> None:
        """Bring the job's demand up to date with its counts."""
        demand = job.needed - job.done - job.expected
        if demand <= 0 or job.closed:
            if job.demand:
                job.demand = 0
                self._wanting.remove(job)
        else:
            if not job.demand:
                insort(self._wanting, job, key=_order)
            job.demand = demand

    def set_spare(self, job: ScheduledJob, spare: int) -> None:
        if spare and not job.spare:
            insort(self._sparing, job, key=_order)
        elif job.spare and not spare:
            self._sparing.remove(job)
        job.spare = spare

    def reserve(self, job: ScheduledJob, worker: ScheduledWorker, count: int) -> None:
        """Queue tasks for one worker, ahead of those of later jobs."""
        job.reserved[worker.id] = job.reserved.get(worker.id, 0) + count
        job.expected += count
        if worker.queue and worker.queue[-1].order > job.order:
            insort(worker.queue, job, key=_order)
        else:
            worker.queue.append(job)

    def unreserve(self, job: ScheduledJob) -> None:
        """Withdraw the job's reserved tasks. Its entries in the workers' queues are dropped when reached."""
        job.expected -= sum(job.reserved.values())
        job.reserved.clear()

    def mark_idle(self, worker: ScheduledWorker) -> None:
        """List a live worker as idle."""
        step = self._idle_size.timings[worker.id].step if self._idle_size else 0.0
        worker.idle_key = (step, worker.id)
        insort(self.idle, worker.idle_key)

    def mark_busy(self, worker: ScheduledWorker) -> None:
        if worker.idle_key is not None:
            del self.idle[bisect_left(self.idle, worker.idle_key)]
            worker.idle_key = None

    def feed(self, worker: ScheduledWorker, now: float) -> None:
        """Fill a live worker's free places with reserved tasks and demand, oldest job first."""
        handed, prefetch = worker.handed, self._prefetch
        while len(handed) < prefetch and self._feed_one(worker, now):
            pass

    def offer(self, now: float) -> None:
        """Offer demand, and then spare tasks, to the idle workers."""
        idle = self.idle
        if self._wanting and idle:
            if self._wanting[0].size is not self._idle_size:
                self._sort_idle(self._wanting[0].size)
            fed, at = [], 0
            while at < len(idle) and self._wanting:
                worker = self._workers[idle[at][1]]
                if self._feed_one(worker, now):
                    fed.append(worker)
                elif any(job.allowed is not None for job in self._wanting):
                    at += 1
                else:
                    break  # the slower ones would decline too
            for worker in fed:
                self.feed(worker, now)
        at = 0
        while self._sparing and at < len(idle):
            worker = self._workers[idle[at][1]]
            for job in self._sparing:
                if job.allowed is None or worker.id in job.allowed:
                    self.set_spare(job, job.spare - 1)
                    self.hand(job, worker, now, counted=False)
                    break
            else:
                at += 1

    def probe(self, job: ScheduledJob, now: float) -> None:
        """Time a slow worker again, with a task that the job does not wait for. It may have recovered."""
        size = job.size
        for _ in range(min(len(self.idle), 4)):
            self._probe_cursor += 1
            worker = self._workers[self.idle[self._probe_cursor % len(self.idle)][1]]
            timing = size.timings[worker.id]
            slow = size.slowest and timing.step > _PROBE_BEYOND * size.fastest
            if slow and now - timing.seen >= timing.rest * timing.step:
                timing.probed()
                self.hand(job, worker, now, counted=False, extra=True)
                return

    def _sort_idle(self, size: SizeClass) -> None:
        workers = [self._workers[w] for _, w in self.idle]
        self.idle.clear()
        self._idle_size = size
        for worker in workers:
            self.mark_idle(worker)

    def _feed_one(self, worker: ScheduledWorker, now: float) -> bool:
        queue = worker.queue
        while queue and worker.id not in queue[0].reserved:
            queue.popleft()
        if self._sparing and not self._sparing[0].demand and self._overtake(worker, now):
            return True
        ahead = 0.0  # operations that others would take on before they had met this job's demand
        for job in self._wanting:
            if queue and queue[0].order <= job.order:
                break
            ahead += job.demand * job.cost
            allowed = job.allowed is None or worker.id in job.allowed
            if allowed and should_take(worker, job, ahead / job.cost, now):
                job.expected += 1
                job.demand -= 1
                if not job.demand:
                    self._wanting.remove(job)
                self.hand(job, worker, now, True)
                return True
        if not queue:
            return False
        job = queue[0]
        if job.reserved[worker.id] == 1:
            del job.reserved[worker.id]
        else:
            job.reserved[worker.id] -= 1
        self.hand(job, worker, now, True, job.helpers is not None and worker.id in job.helpers)
        return True

    def _overtake(self, worker: ScheduledWorker, now: float) -> bool:
        """Put a spare task of the oldest job ahead of later jobs, if that should finish it sooner."""
        job, contested = self._sparing[0], bool(self._wanting or worker.queue)
        if (job.allowed is None or worker.id in job.allowed) and would_help(worker, job, now, contested):
            self.set_spare(job, job.spare - 1)
            self.hand(job, worker, now, False)
            return True
        return False

    def hand(
        self, job: ScheduledJob, worker: ScheduledWorker, now: float, counted: bool, extra: bool = False
    ) -> None:
        number = self._next_task
        self._next_task += 1
        timing = job.size.timings[worker.id]
        task = ScheduledTask(
            number, job, worker, timing, timing.step * job.scale, bool(worker.handed), counted
        )
        self.tasks[number] = job.handed[number] = task
        worker.handed.append(task)
        if task.prefetched:
            worker.backlog += task.step
        else:
            self.mark_busy(worker)
            self._deadlines.begin(worker, now)
        self.out.append(Run(number, job.id, worker.id, extra or job.issued >= job.tasks))
        if not extra:
            job.issued += 1
