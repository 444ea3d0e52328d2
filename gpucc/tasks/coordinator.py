"""Turns what workers and callers report into the scheduler's events, and carries out its instructions.

It has no thread of its own. News may come in any order, and late: whatever concerns a job that is closed or
a worker that has left is ignored. An error that concerns one job fails that job alone.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from itertools import chain

from gpucc.codes import Point
from gpucc.core.reports import Stats
from gpucc.errors import GpuccError, WorkersLostError
from gpucc.methods.coded.tasks import Product, Result, Task
from gpucc.scheduling import Scheduler
from gpucc.scheduling import messages as m
from gpucc.scheduling.deadlines import GRACE
from gpucc.tasks.backlog import Backlog
from gpucc.tasks.members import Counts, Inbox, Member, log
from gpucc.tasks.pinned import PinnedTask, PinnedTasks
from gpucc.workers.base import Executor, Outcome, TaskTooLarge

DEPARTED_KEPT = 64  # beyond these, a newcomer takes the number of the worker that left longest ago
_DUE_WITHIN = 0.25  # of the job's time so far: a tile that is expected later than that counts as late
_BRIEF_WAIT = 0.002  # seconds, which decoding would take too


class Coordinator:
    """Not thread-safe. Call ``settle`` after each piece of news."""

    def __init__(
        self,
        scheduler: Scheduler,
        start_worker: Callable[[Member, Executor], Inbox],
        clock: Callable[[], float],
    ) -> None:
        self.scheduler = scheduler
        # Any thread may read these five.
        self.members: list[Member] = []  # by number
        self.present: tuple[int, ...] = ()
        self.overdue: frozenset[Member] = frozenset()
        self.version = 0  # how often a worker has come, gone, become overdue or recovered
        self.stopped: str | None = None
        self._start_worker, self._clock = start_worker, clock
        self._departed: deque[Member] = deque()
        self._events: deque[m.Event] = deque()
        self._products: dict[int, Product] = {}
        self._lingering: set[int] = set()  # closed jobs that still have tasks
        self._tasks: dict[int, Task] = {}
        self._counts = Counts()
        self.pinned = PinnedTasks(self._events, self._counts, clock)
        self.backlog = Backlog()

    def settle(self) -> None:
        events, scheduler = self._events, self.scheduler
        while events and not self.stopped:
            for instruction in scheduler.handle(events.popleft(), self._clock()):
                self._obey(instruction)
        if self.stopped:
            events.clear()
        if self._lingering:
            for job in [job for job in self._lingering if not scheduler.holds(job)]:
                self._lingering.remove(job)
                del self._products[job]

    def _obey(self, instruction: m.Instruction) -> None:
        match instruction:
            case m.Run(job=job) if job in self.pinned.tasks:
                self.pinned.dispatch(instruction)
            case m.Run():
                self._dispatch(instruction)
            case m.Purge():
                for task in [self._tasks[number] for number in instruction.tasks if number in self._tasks]:
                    if task.claim():
                        self._counts.purged += 1
                        self.dropped(task, None)
            case m.Decode():
                product = self._products[instruction.job]
                product.mailbox.put(product.progress())
            case m.Abandon(job) if job in self.pinned.tasks:
                self.pinned.tasks[job].job.mailbox.put(self.no_worker_left())
            case m.Abandon(job):
                self._fail(self._products[job], self.no_worker_left(self._products[job]))
            case m.Suspect(worker, recovered):
                self.version += 1
                others = self.overdue - {self.members[worker]}
                self.overdue = others if recovered else others | {self.members[worker]}
                if recovered:
                    log.info("%s answers again", self.members[worker])
                elif self.members[worker].status.state == "live":
                    log.warning("%s is overdue; its work goes to the others", self.members[worker])

    def timer(self) -> None:
        self._events.append(m.Timer())

    # Workers

    def join(self, executor: Executor) -> None:
        if self.stopped:
            return executor.close()
        number = self._departed.popleft().number if len(self._departed) > DEPARTED_KEPT else len(self.members)
        member = Member(number, executor.name, executor)
        self.members[number : number + 1] = [member]
        self.present += (number,)
        self.version += 1
        self._events.append(m.WorkerJoined(number))
        try:
            member.inbox = self._start_worker(member, executor)
        except Exception as error:
            self._events.pop()
            self.remove(member, "lost", f"it could not start ({error})")
        self.note_status(member)

    def note_status(self, member: Member) -> None:
        if member.executor is not None and (status := member.executor.status) != member.status:
            member.take_status(status)
            self._events.append(m.WorkerStatus(member.number, status.state != "live", status.busy))

    def leave(self, executor: Executor, reason: str) -> None:
        for member in self.members:
            if member.executor is executor:
                self.remove(member, "lost", reason)

    def remove(self, member: Member, fate: str, reason: str) -> None:
        """A worker is "lost" or "set aside". One that is found wrong after it has left is still marked."""
        if member.executor is None:
            member.gone = fate if fate == "set aside" else member.gone
            return
        views = self.scheduler.snapshot(self._clock())
        member.last_view = next((view for view in views if view.worker == member.number), None)
        member.gone, member.reason = fate, reason
        member.retire()
        self.present = tuple(number for number in self.present if number != member.number)
        self.overdue -= {member}
        self._departed.append(member)
        self.pinned.lose(member)
        for task in [task for task in self._tasks.values() if task.member is member]:
            # A task that it has started may still be writing into C, so its window stays taken.
            self._end(task, "lost", stopped=task.claim())
        self.version += 1
        self._events.append(m.WorkerLost(member.number))
        if member.status.state != fate:
            log.warning("%s is %s: %s", member, fate, reason)

    # Jobs

    def submit(self, product: Product, arrival: m.JobArrived) -> None:
        if self.stopped:
            product.close()
            product.mailbox.put(GpuccError(self.stopped))
        else:
            self._products[product.number] = product
            self._events.append(arrival)
            self.backlog.arrived(arrival.order)

    def want(
        self, product: Product, needed: int, points: Sequence[Point], wrong: Collection[Member] = ()
    ) -> None:
        """Ask for ``needed`` results in all, best at ``points``, without those of the ``wrong`` workers."""
        if product.closed:
            return
        discarded = [point for point, result in product.results.items() if result.task.member in wrong]
        for point in discarded:
            self._counts.waste(product.results.pop(point).task.member)
        product.assigner.prefer([*points, *discarded])
        self._events.append(m.MoreNeeded(product.number, needed, len(discarded)))

    def finish(self, product: Product, used: Collection[Point] | None) -> None:
        """Close a job: decoded from the results at ``used``, or given up if that is None."""
        if product.closed or product.number not in self._products:
            return
        self._counts.decoded += used is not None
        for point, result in product.results.items():
            if used is None or point not in used:
                self._counts.waste(result.task.member)
        product.close()
        self._lingering.add(product.number)
        self._events.append(m.JobClosed(product.number, cancelled=used is None))

    def await_tiles(self, product: Product) -> float:
        """How long the caller should wait for the plain tiles that parities could already replace.

        It is zero unless they are all about due. Where workers are known to pause, it is brief.
        """
        now, due = self._clock(), dict[Point, float]()
        for number, when in self.scheduler.outstanding(product.number, now):
            if task := product.running.get(number):
                due.setdefault(task.point, when)
        soon = now + max(_BRIEF_WAIT, _DUE_WITHIN * (now - product.began))
        for point in product.scheme.tiles.keys() - product.results.keys():
            if due.get(point, math.inf) > soon:
                return 0.0
        return _BRIEF_WAIT if self.scheduler.pauses else soon - now + GRACE

    def _fail(self, product: Product, error: Exception) -> None:
        if product.closed:
            # Its spare tasks, if they are not purged, would meet the error over and over.
            self._events.append(m.JobClosed(product.number, cancelled=True))
        else:
            product.mailbox.put(error)
            self.finish(product, None)

    def submit_pinned(self, tasks: Sequence[PinnedTask]) -> None:
        if self.stopped:
            tasks[0].job.mailbox.put(GpuccError(self.stopped))
        else:
            self.pinned.submit(tasks)

    def no_worker_left(self, product: Product | None = None) -> WorkersLostError:
        waited = f", after a wait of {self.scheduler.patience:g} s that patience= sets" * bool(self.present)
        return WorkersLostError(f"No live worker is left for this job{waited}. {self.account(product)}")

    def account(self, product: Product | None = None) -> str:
        """Who did what for a product, or for the engine, for an error message."""
        began: dict[Member, float] = {}
        for task in chain[Task | PinnedTask](self._tasks.values(), self.pinned.tasks.values()):
            if task.began is not None:
                began[task.member] = min(task.began, began.get(task.member, math.inf))
        lines = ["The workers:"]
        if product is not None:
            lines = [
                f"It had {len(product.results)} of the {product.scheme.threshold} results that it needs."
            ]
        for member in self.members:
            status = member.describe(self._clock() - began[member] if member in began else None)
            finished = member.done if product is None else product.finished[member.number]
            lines.append(f"  {member}: finished {finished} tasks; {status}")
        return "\n".join(lines)

    # Tasks

    def _dispatch(self, run: m.Run) -> None:
        product, member = self._products[run.job], self.members[run.worker]
        if member.executor is None or member.inbox is None:
            return  # the scheduler is about to hear that it has left

        def outstanding() -> list[tuple[Point, float]]:
            expected = self.scheduler.outstanding(run.job, self._clock())
            return [(product.running[n].point, when) for n, when in expected if n in product.running]

        try:
            task = product.new_task(run, member, member.executor.device, outstanding)
        except Exception as error:
            self._fail(product, error)
            self._events.append(m.TaskDropped(run.task))
        else:
            self._tasks[run.task] = task
            member.inbox.put(task)

    def done(self, task: Task | PinnedTask, outcome: Outcome) -> None:
        if isinstance(task, PinnedTask):
            if task.ended is None and (flaw := task.flaw(outcome)):
                task.job.mailbox.put(task.member)
                self.remove(task.member, "set aside", flaw)
            elif task.ended is None:
                self.pinned.done(task, outcome)
            return
        product, member = task.product, task.member
        if product is None:
            return
        if flaw := task.flaw(outcome, product):
            product.mailbox.put(member)
            self.remove(member, "set aside", flaw)
            return
        in_place = task.out is not None
        useful = not product.closed and task.point not in product.results
        product.release(task, started=True)
        self._forget(task, "unused")
        product.finished[member.number] += 1
        member.done += 1
        self._counts.done += 1
        if useful:
            product.results[task.point] = Result(outcome.product, task, in_place)
            product.note_tiles()
        else:
            self._counts.waste(member)
        self._events.append(
            m.TaskDone(task.number, outcome.seconds, useful, outcome.link_bytes, outcome.link_seconds)
        )

    def dropped(self, task: Task | PinnedTask, error: Exception | None) -> None:
        """A task was purged, or met an error that is its job's and not its worker's."""
        if isinstance(task, PinnedTask):
            return self.pinned.dropped(task, error)
        if task.product is None:
            return
        refused = isinstance(error, TaskTooLarge)
        if error and not (refused and self.scheduler.has_takers(task.product.number, task.member.number)):
            self._fail(task.product, error)
        self._end(task, "purged", stopped=error is None or refused)
        self._events.append(m.TaskDropped(task.number, refused))

    def _end(self, task: Task, fate: str, *, stopped: bool) -> None:
        """A task ends without a result, so its point is free again."""
        product = task.product
        assert product is not None
        if stopped:
            product.release(task, started=False)
        self._forget(task, fate)
        if all(other.point != task.point for other in product.running.values()):
            product.assigner.prefer([task.point])

    def _forget(self, task: Task, fate: str) -> None:
        assert task.product is not None
        del self._tasks[task.number], task.product.running[task.number]
        task.ended, task.fate = self._clock(), fate
        task.product = task.out = None

    # The engine

    def stats(self) -> Stats:
        views = {view.worker: view for view in self.scheduler.snapshot(self._clock())}
        workers = tuple(member.stats(views.get(member.number)) for member in self.members)
        running = len(self._products) - len(self._lingering) + len(self.pinned.jobs)
        counts = self._counts
        return Stats(workers, counts.decoded, running, counts.done, counts.wasted, counts.purged)

    def tell_backlog(self, tell: Callable[[float], None]) -> None:
        jobs = self.scheduler.backlog()
        tell(self.backlog.seconds(jobs, busy=bool(jobs or self.pinned.jobs)))

    def set_patience(self, seconds: float) -> None:
        self.scheduler.patience = seconds
        self.timer()

    def stop(self, why: str) -> None:
        self.stopped = self.stopped or why
        for product in list(self._products.values()):
            self._fail(product, GpuccError(why))
        for task in list(self._tasks.values()):
            waiting = task.claim()
            self._counts.purged += waiting
            self._forget(task, "purged" if waiting else "lost")
        self.pinned.stop(lambda: GpuccError(why))
        for member in self.members:
            member.retire()
        self._products.clear()
        self._lingering.clear()
