"""The master's part when workers read the store themselves: hand out blocks, have them checked, commit them.

Only this thread changes ``out``, and only while the call lasts. No remote call can replace a block.
"""

from __future__ import annotations

import math
import secrets
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Uncoded
from gpucc.core.context import Context
from gpucc.core.reports import Report
from gpucc.core.shapes import Shape
from gpucc.engine.runtime import Runtime
from gpucc.methods.coded.tasks import Progress
from gpucc.stored import remote
from gpucc.stored.access import Access
from gpucc.stored.blocks import write_mirrored
from gpucc.stored.checkpoint import Checkpoint
from gpucc.stored.job import ErrandJob, ErrandTask
from gpucc.stored.problem import StoredProblem, bounds, check_time
from gpucc.stored.remote import Made, Order
from gpucc.stores import StoreError, Window
from gpucc.stores.drafts import Draft
from gpucc.stores.store import sizes_of
from gpucc.tasks.members import Member, log
from gpucc.workers.base import RemoteCall

_TRIES = 2  # workers that may fail at a block before the master takes it
_CHECK_VECTORS = 64  # a check takes about as long as a product with so many columns


class _Candidate(NamedTuple):
    """A block that a worker has made."""

    block: Window
    author: Member
    made: Made
    draft: Draft | None


class BlockJobs:
    """``take`` makes blocks through the master, for those that the workers cannot make or vouch for."""

    def __init__(
        self,
        runtime: Runtime,
        problem: StoredProblem,
        order: Order,
        context: Context,
        checkpoint: Checkpoint,
        take: Callable[[Sequence[Window]], None],
    ) -> None:
        self._problem, self._order, self._context, self._checkpoint = problem, order, context, checkpoint
        self._pool, self._verify, self._take = runtime.pool, runtime.settings.verify, take
        self._control = runtime.pool.control()
        self._mailbox: SimpleQueue[Any] = SimpleQueue()
        self._open: dict[ErrandJob, Callable[[ErrandTask, Any], None]] = {}  # and who gets the answer
        self._waiting: deque[Window] = deque()
        self._unable: set[Member] = set()
        self._failures: Counter[object] = Counter()

    def make(self, blocks: Sequence[Window], found: Access, folder: Path | None) -> None:
        self._waiting.extend(blocks)
        self._unable.update(found.unable)
        try:
            while self._waiting or self._open:
                present = self._control.coordinator.present
                # Blocks that return to the master wait in its memory, for which the plan has counted workers.
                most = 3 * len(present) + 1 if folder else 2 * found.readers + 1
                while self._waiting and len(self._open) < most:
                    self._hand_out(self._waiting.popleft(), folder)
                if self._open:
                    self._receive()
        finally:
            for job in self._open:
                self._control.post(self._control.coordinator.finish, job, None)
            self._open.clear()

    def _hand_out(self, block: Window, folder: Path | None) -> None:
        def draft(attempt: int) -> Draft | None:
            return Draft(folder, attempt) if folder else None

        workers = self._others(self._unable)
        if workers == () or self._failures[bounds(block)] >= _TRIES:
            return self._take([block])
        self._submit(
            lambda attempt: RemoteCall(partial(remote.make, self._order, block, draft(attempt))),
            Shape(
                math.prod(sizes_of(block[:-2])), *sizes_of([block[-2], slice(0, self._problem.k), block[-1]])
            ),
            workers,
            lambda task, answer: self._made(_Candidate(block, task.member, answer, draft(task.attempt))),
        )

    def _made(self, candidate: _Candidate) -> None:
        block, author, made, draft = candidate
        if isinstance(made, Exception):
            log.warning("%s cannot make a block of %s, and gets no more: %s", author, self._problem.c, made)
            self._unable.add(author)
            self._failures[bounds(block)] += 1
            self._waiting.appendleft(block)
        elif not self._is_well_formed(candidate):
            self._set_aside(candidate, "it answered for a block that it had not written")
        elif not self._verify:
            self._commit(candidate)
        elif (workers := self._others({author, *self._unable})) == ():
            self._checked(candidate, secrets.randbits(64), None, None)
        else:
            assert draft is not None
            seed, (*stack, m, n) = secrets.randbits(64), sizes_of(block)
            self._submit(
                lambda _: RemoteCall(partial(remote.check, self._order, block, draft, seed)),
                Shape(math.prod(stack), m + n, self._problem.k, _CHECK_VECTORS),
                workers,
                partial(self._checked, candidate, seed),
            )

    def _checked(self, candidate: _Candidate, seed: int, task: ErrandTask | None, verdict: Any) -> None:
        """Another worker's word acquits a block. Only the master's own look at it convicts its author."""
        assert candidate.draft is not None
        if (
            task is None
            or task.member is candidate.author
            or task.member.gone
            or verdict not in ("right", "unsure")
        ):
            draft = self._problem._replace(c=candidate.draft.view(self._problem.c))
            try:
                verdict = remote.judge(draft, self._order.panels, candidate.block, seed, self._pause)
            except StoreError:  # if it is an operand that cannot be read, the master will meet that again
                verdict = "unsure"
        if verdict == "right":
            self._commit(candidate)
        elif verdict == "wrong":
            self._set_aside(candidate, "it wrote a wrong block")
        else:
            self._take([candidate.block])

    def _commit(self, candidate: _Candidate) -> None:
        (block, _, (entry, report, array), draft), problem = candidate, self._problem
        if draft is not None:
            draft.commit(problem.c, problem.regions(block))
        else:
            assert array is not None
            array = np.require(array, problem.c.dtype, "W")
            entry = entry._replace(c=write_mirrored(problem, problem.c, block, array))
        self._checkpoint.add(entry)
        self._checkpoint.advance(self._checkpoint.entries_in(block))
        self._context.record(
            Report(
                Uncoded(1), 1, error_estimate=report.error_estimate, verified=self._verify, notes=report.notes
            )
        )

    def _is_well_formed(self, candidate: _Candidate) -> bool:
        (block, _, made, draft), problem = candidate, self._problem
        if not isinstance(made, Made) or made.entry.block != block:
            return False
        if draft is not None:
            return draft.is_complete(problem.c, problem.regions(block))
        return made.block is not None and made.block.shape == sizes_of(block)

    def _set_aside(self, candidate: _Candidate, reason: str) -> None:
        number = candidate.author.number
        self._control.ask(partial(self._control.coordinator.remove, candidate.author, "set aside", reason))
        note = f"worker {number} returned wrong results and was set aside"
        self._context.record(Report(set_aside=(number,), notes=(note,)))
        self._waiting.appendleft(candidate.block)

    def _others(self, excluded: Collection[Member]) -> tuple[int, ...] | None:
        """The present workers but those; None for all, and so too if there is none and one may yet come."""
        coordinator = self._control.coordinator
        present = coordinator.present
        others = tuple(n for n in present if coordinator.members[n] not in excluded) if excluded else present
        return None if len(others) == len(present) else others

    def _submit(
        self,
        errand: Callable[[int], RemoteCall],
        shape: Shape,
        workers: tuple[int, ...] | None,
        then: Callable[[ErrandTask, Any], None],
    ) -> None:
        job = ErrandJob(errand, shape, self._problem.dtype, self._mailbox)
        self._open[job] = then
        job.submit(self._control, self._context.order, workers)

    def _receive(self) -> None:
        message = self._context.receive(self._mailbox)
        if message is None:
            return self._pause()
        if not isinstance(message, Progress):
            raise message
        (result,) = message.results.values()
        task = result.task
        assert isinstance(task, ErrandTask)
        self._control.post(self._control.coordinator.finish, task.job, {0})
        if self._context.streamed:
            self._context.trace += task.job.trace(message.results)
        counts = tuple(message.finished[number] for number in range(self._pool.numbers))
        self._context.record(
            Report(
                tasks_per_worker=counts, tasks_issued=message.issued, tasks_reinforcing=message.reinforcing
            )
        )
        self._open.pop(task.job)(task, result.buffer)

    def _pause(self) -> None:
        check_time(self._context)
