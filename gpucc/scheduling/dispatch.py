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

from gpucc.scheduling.adaptive import RUN_SECONDS, fair_share, should_take, would_help
from gpucc.scheduling.deadlines import Deadlines
from gpucc.scheduling.messages import Instruction, Run
from gpucc.scheduling.state import ScheduledJob, ScheduledTask, ScheduledWorker, SizeClass

_order = attrgetter("order")
_PROBE_BEYOND = 2.5  # guessed: a worker this much slower than the fastest may never be chosen, so never timed
_FADING = 0.9  # guessed
DEEPEST_QUEUE = 64  # guessed: tasks, which is far from the thousand or so launches that would block the host


class TaskDispatcher:
    """Hands out tasks, appending the instructions to ``out``."""

    def __init__(self, workers: dict[int, ScheduledWorker], deadlines: Deadlines, prefetch: int) -> None:
        self.out: list[Instruction] = []
        self.tasks: dict[int, ScheduledTask] = {}
        self._workers = workers
        self._deadlines = deadlines
        self._prefetch = prefetch
        self._next_task = 0
        self.wanting: list[ScheduledJob] = []  # those with demand, by order
        self.sparing: list[ScheduledJob] = []  # those with spare tasks, by order
        self.idle: list[tuple[float, int]] = []  # live workers with no task, fastest first at
        self._idle_size: SizeClass | None = None  # this size of task
        self._probe_cursor = 0

    def review(self, job: ScheduledJob) -> None:
        """Bring the job's demand up to date with its counts."""
        demand = job.needed - job.done - job.expected
        if demand <= 0 or job.closed:
            if job.demand:
                job.demand = 0
                self.wanting.remove(job)
        else:
            if not job.demand:
                insort(self.wanting, job, key=_order)
            job.demand = demand

    def set_spare(self, job: ScheduledJob, spare: int) -> None:
        if spare and not job.spare:
            insort(self.sparing, job, key=_order)
        elif job.spare and not spare:
            self.sparing.remove(job)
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
        while len(worker.handed) < worker.depth and self._feed_once(worker, now):
            pass

    def offer(self, now: float) -> None:
        """Offer demand, and then spare tasks, to the idle workers."""
        idle = self.idle
        if self.wanting and idle:
            if self.wanting[0].size is not self._idle_size:
                self._sort_idle(self.wanting[0].size)
            fed, at = [], 0
            while at < len(idle) and self.wanting:
                worker = self._workers[idle[at][1]]
                if self._feed_once(worker, now):
                    fed.append(worker)
                elif any(job.allowed is not None for job in self.wanting):
                    at += 1
                else:
                    break  # the slower ones would decline too
            for worker in fed:
                self.feed(worker, now)
        at = 0
        while self.sparing and at < len(idle):
            worker = self._workers[idle[at][1]]
            for job in self.sparing:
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
            if worker.queue_seconds:
                timing.lag *= _FADING  # the host's, mostly, and no reason to pass a stream over for good
            # A lone task takes longer than one in a run, so a probe would not show a smaller difference.
            margin = RUN_SECONDS if worker.queue_seconds else 0.0
            slow = size.slowest and timing.step > _PROBE_BEYOND * size.fastest + margin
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

    def _feed_once(self, worker: ScheduledWorker, now: float) -> bool:
        """Hand the worker one task, or a run of them if it takes runs."""
        queue = worker.queue
        while queue and worker.id not in queue[0].reserved:
            queue.popleft()
        if self.sparing and not self.sparing[0].demand and self._overtake(worker, now):
            return True
        ahead = 0.0  # operations that others would take on before they had met this job's demand
        for job in self.wanting:
            if queue and queue[0].order <= job.order:
                break
            ahead += job.demand * job.cost
            allowed = job.allowed is None or worker.id in job.allowed
            if allowed and should_take(worker, job, ahead / job.cost, now):
                count = self._room(worker, job) if worker.queue_seconds else 1
                if count > 1:
                    count = min(count, job.demand, fair_share(worker, job, ahead / job.cost))
                job.expected += count
                job.demand -= count
                if not job.demand:
                    self.wanting.remove(job)
                self.hand(job, worker, now, True, count=count)
                return True
        if not queue:
            return False
        job = queue[0]
        count = min(self._room(worker, job), job.reserved[worker.id]) if worker.queue_seconds else 1
        job.reserved[worker.id] -= count
        if not job.reserved[worker.id]:
            del job.reserved[worker.id]
        self.hand(job, worker, now, True, job.helpers is not None and worker.id in job.helpers, count)
        return True

    def _room(self, worker: ScheduledWorker, job: ScheduledJob) -> int:
        """How many tasks to hand over at once. The depth is bounded by time, as they cannot be purged."""
        timing = job.size.timings[worker.id]
        fitting = int(worker.queue_seconds / (timing.mean * job.scale)) if timing.measured else 0
        worker.depth = max(self._prefetch, min(fitting, DEEPEST_QUEUE))
        return max(1, worker.depth - len(worker.handed)) if fitting > self._prefetch else 1

    def _overtake(self, worker: ScheduledWorker, now: float) -> bool:
        """Put a spare task of the oldest job ahead of later jobs, if that should finish it sooner."""
        job, contested = self.sparing[0], bool(self.wanting or worker.queue)
        if (job.allowed is None or worker.id in job.allowed) and would_help(worker, job, now, contested):
            self.set_spare(job, job.spare - 1)
            self.hand(job, worker, now, False)
            return True
        return False

    def hand(
        self,
        job: ScheduledJob,
        worker: ScheduledWorker,
        now: float,
        counted: bool,
        extra: bool = False,
        count: int = 1,
    ) -> None:
        timing = job.size.timings[worker.id]
        # Half of the depth, so that a second run keeps the worker busy while the first is reported.
        step, longest_run = timing.step * job.scale, worker.depth // 2 or 1
        for number in range(self._next_task, self._next_task + count):
            task = ScheduledTask(number, job, worker, timing, step, bool(worker.handed), counted)
            self.tasks[number] = job.handed[number] = task
            worker.handed.append(task)
            if task.prefetched:
                worker.backlog += step
            else:
                self.mark_busy(worker)
                self._deadlines.begin(worker, now)
            self.out.append(Run(number, job.id, worker.id, extra or job.issued >= job.tasks, longest_run))
            if not extra:
                job.issued += 1
        self._next_task += count
