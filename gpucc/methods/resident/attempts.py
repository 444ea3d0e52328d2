"""The tasks of one product on a resident matrix: one for each worker, and more for what is late."""

from __future__ import annotations

import time
import weakref
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gpucc.codes.parity import Part
from gpucc.core.context import Context
from gpucc.core.shapes import Shape, whole_cost
from gpucc.errors import GpuccError, JobTimeoutError
from gpucc.methods.resident.assembly import Assembly, Recoveries, StripeResult
from gpucc.methods.resident.coverage import Batch, Cover
from gpucc.methods.resident.drift import Timings
from gpucc.methods.resident.placement import Placement
from gpucc.tasks.control import Control
from gpucc.tasks.members import Member
from gpucc.tasks.pinned import PinnedJob, PinnedTask
from gpucc.workers.base import Outcome, Shard, Stripes, Work

_POLL_SECONDS = 0.02  # for news of workers that become overdue, or join
_PROBE_SECONDS = 1.0  # between tasks that only time a worker


class NeedsWorkers(Exception):
    """The shards cannot give this product, and the master's own would not do. It must be an ordinary one."""


@dataclass(eq=False)
class Attempt:
    """One way to the whole product. Attempts share tasks, and the first to be complete wins."""

    cover: Cover[Member]
    tasks: list[PinnedTask]
    unread: list[int]  # the stripes that the master has yet to multiply
    own: list[StripeResult] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        return not self.unread and all(task.outcome is not None for task in self.tasks)

    def results(self) -> dict[StripeResult, Member]:
        pairs = zip(self.cover.batches, self.tasks, strict=True)
        return {
            StripeResult(batch.parts, t.outcome.product): t.member
            for batch, t in pairs
            if t.outcome is not None
        }


class Attempts:
    """For the caller's thread alone, which must ``close`` it."""

    def __init__(self, placement: Placement, assembly: Assembly, control: Control, context: Context) -> None:
        self._placement, self._assembly, self._context = placement, assembly, context
        self._control, self._coordinator, source = control, control.coordinator, placement.source
        self._shards, self._coverage = placement.holdings.snapshot
        self._timings = placement.timings(assembly.n, assembly.transposed)
        self._row_flops = whole_cost(Shape(1, 1, source.k, assembly.n), source.dtype).flops
        self.job = PinnedJob(partial(_observe, self._timings, self._row_flops * source.height))
        # Ctrl-C may keep ``close`` from running.
        self._abandon = weakref.finalize(
            self, control.post, self._coordinator.pinned.finish, self.job, None, ()
        )
        self._abandon.atexit = False
        self.tasks: dict[Hashable, PinnedTask] = {}
        self.caught: set[Member] = set()
        self._attempts: dict[Cover[Member], Attempt] = {}
        self._late: set[Member] = set()
        self._probed: set[Member] = set()
        self._undecodable: set[int] = set()
        self._began = self._completed = placement.used_at = time.perf_counter()
        self._last_result: float | None = None

    def wait(self) -> Attempt:
        """Until some attempt is complete. Meanwhile this thread multiplies what no worker can."""
        mailbox = self.job.mailbox
        while True:
            while not mailbox.empty():
                self._take(mailbox.get())
            now = time.perf_counter()
            self._attempts = {c: a for c, a in self._attempts.items() if not any(map(self._is_void, a.tasks))}
            if complete := [attempt for attempt in self._attempts.values() if attempt.complete]:
                self._completed = now
                return min(complete, key=lambda attempt: len(attempt.cover.recoveries))
            self.check_time()
            attempt = self._attempt(self._best_cover(now))
            if now > self._placement.probed_at + _PROBE_SECONDS:
                self._placement.probed_at = now
                self._probe()
            if attempt.unread:
                self._assembly.add_from_source(attempt.unread.pop(), attempt.own)
            elif not attempt.complete:
                left = self._timings.late_at(self._began, self._last_result) - now
                self._take(
                    self._context.receive(mailbox, left if 0 < left < _POLL_SECONDS else _POLL_SECONDS)
                )

    def reject(self, attempt: Attempt, stripes: Collection[int]) -> None:
        """Parities cannot give these stripes accurately, so their holders or the master must."""
        del self._attempts[attempt.cover]
        self._undecodable.update(stripes)

    def redone(self, attempt: Attempt) -> list[int]:
        """The stripes that the master multiplied because parities could not give them."""
        return [stripe for stripe in attempt.cover.uncovered if stripe in self._undecodable]

    def set_aside(self, liars: Collection[Member], reason: str) -> None:
        for liar in liars:
            self._control.post(self._coordinator.remove, liar, "set aside", reason)
        self.caught.update(liars)

    def check_time(self) -> None:
        if self._context.expired():
            raise JobTimeoutError(
                f"The job outlasted timeout={self._context.timeout:g} s; raise it, or add workers. "
                + self._control.ask(self._coordinator.account)
            )

    def close(self, used: Attempt | None) -> None:
        late = self._late | self._probed
        self._control.post(self._coordinator.pinned.finish, self.job, used and used.tasks, late)
        self._abandon.detach()
        self._placement.used_at = time.perf_counter()
        if used:
            self._timings.note_product(self._completed - self._began)

    def _take(self, message: Any) -> None:
        if isinstance(message, PinnedTask):
            self._last_result = message.ended
            self._late.discard(message.member)
        elif isinstance(message, Member):  # it returned the wrong shape or type
            self.caught.add(message)
        elif message is not None:
            try:
                raise message
            finally:
                del message  # or the traceback's frame would hold the error, and so the operands

    def _is_void(self, task: PinnedTask) -> bool:
        lied = task.member in self.caught or task.member.gone == "set aside"
        return lied or (task.ended is not None and task.outcome is None)

    def _best_cover(self, now: float) -> Cover[Member]:
        """Other workers stand in for a late one, and the master for their noisy parities.

        Where no parity is left, the master stands in only for a worker that is lost or overdue.
        """
        coordinator, cover = self._coordinator, self._coverage.cover
        if coordinator.stopped:
            raise GpuccError(coordinator.stopped)
        present = [m for m in coordinator.members if m.executor is not None and m not in self.caught]
        if not present:
            raise self._control.ask(coordinator.no_worker_left)
        absent = frozenset(m for m in self._shards if m.executor is None or m in self.caught)
        if not coordinator.overdue.issuperset(present):  # or else the scheduler says when to give up
            absent |= coordinator.overdue
        if now >= self._timings.late_at(self._began, self._last_result):
            since = (self._began + now) / 2  # those that stand in get as long again
            self._late.update(t.member for t in self.tasks.values() if t.ended is None and t.handed <= since)
        if late := self._late.union(list(coordinator.pinned.behind)) - absent:
            if len(cover(absent | late).uncovered) == len(cover(absent).uncovered):
                return cover(absent | late, self._undecodable)
            for attempt in reversed(self._attempts.values()):
                if all(task.outcome is not None or task.member not in absent for task in attempt.tasks):
                    return attempt.cover
        return cover(absent, self._undecodable)

    def _attempt(self, cover: Cover[Member]) -> Attempt:
        if (attempt := self._attempts.get(cover)) is None:
            if cover.uncovered and self._assembly.source.dense:
                raise NeedsWorkers  # the master's products might have other bits
            before = len(self.tasks)
            tasks = [self._task(batch, cover.recoveries, again=before > 0) for batch in cover.batches]
            attempt = self._attempts[cover] = Attempt(cover, tasks, list(cover.uncovered))
            self._submit(before)
        return attempt

    def _task(self, batch: Batch[Member], recoveries: Recoveries, *, again: bool) -> PinnedTask:
        (member, parts, spare), assembly = batch, self._assembly
        if (key := (member, parts, assembly.variant(parts, recoveries))) not in self.tasks:
            self._add(key, member, parts, assembly.operand(parts, recoveries), again or spare)
        return self.tasks[key]

    def _probe(self) -> None:
        """Time the workers that are too slow to have a stripe of their own. Nothing waits for these tasks."""
        before = len(self.tasks)
        for member, parts, _ in self._coverage.idle:
            busy = member in self._probed or member in self._coordinator.pinned.behind
            if member.executor is not None and not busy:
                self._probed.add(member)
                self._add(member, member, parts, self._assembly.any_operand(parts[0]), False)
        self._submit(before)

    def _add(self, key: Hashable, member: Member, parts: tuple[Part, ...], b: Shard, further: bool) -> None:
        assembly, source = self._assembly, self._assembly.source
        stripes = Stripes([self._shards[member][part] for part in parts], assembly.transposed)
        flops = self._row_flops * sum(map(source.height_of, parts))
        work = Work(stripes, b, None, flops, time.perf_counter(), source.dense)
        self.tasks[key] = PinnedTask(
            self.job, member, work, assembly.result_shape(parts), reinforcing=further
        )

    def _submit(self, start: int) -> None:
        if fresh := list(self.tasks.values())[start:]:
            self._control.post(self._coordinator.submit_pinned, fresh)


def _observe(timings: Timings[Member], stripe_flops: float, task: PinnedTask, outcome: Outcome) -> None:
    if not task.reinforcing:
        timings.note_task(task.member, outcome.seconds, task.flops / stripe_flops)
