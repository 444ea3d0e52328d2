"""The engine's event handling, with results, errors, cancellations and departures in any order."""

import gc
import logging
import weakref
from collections import deque
from queue import SimpleQueue

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from gpucc import PolyDot, Strassen, Systematic, Uncoded, WorkersLostError
from gpucc.codes import scheme_of
from gpucc.codes.cache import decoding_for
from gpucc.core.shapes import Shape
from gpucc.devices import CPU, Buffer
from gpucc.methods.coded.decoding import decode
from gpucc.methods.coded.encoder import Encoder
from gpucc.methods.coded.tasks import CodedTasks
from gpucc.methods.coded.tiling import layout_of
from gpucc.scheduling import POLICIES, Scheduler
from gpucc.scheduling.messages import JobArrived, TaskPinned
from gpucc.tasks.coordinator import DEPARTED_KEPT, Coordinator
from gpucc.tasks.members import Member
from gpucc.tasks.state import Progress, Result, Task, TaskSet
from gpucc.workers.base import Shard, Work
from gpucc.workers.executor import LocalExecutor

A, B = np.random.default_rng(0).standard_normal((2, 1, 6, 6))
CODES = [Systematic(2), Uncoded((1, 3)), PolyDot(2, 1), Strassen(1)]
picks = st.integers(0, 99)


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "gpucc")


class Hand:
    """A worker without a thread, which moves only when told to."""

    def __init__(self, executor):
        self.executor, self.waiting, self.task, self.work = executor, deque(), None, None

    def extend(self, tasks):
        self.waiting.extend(tasks)

    def stop(self):
        self.waiting.clear()

    def begin(self):
        while self.task is None and self.waiting:
            if (task := self.waiting.popleft()).claim():
                self.task, self.work = task, task.prepare()

    def take(self):
        self.begin()
        task, self.task = self.task, None
        return task


class Caller:
    """One job's own side. Its answers reach the coordinator only some time after it has decided on them."""

    def __init__(self, code, spare):
        self.scheme, lane = scheme_of(code), CPU.lane()
        self.tasks = code.threshold + spare
        layout = layout_of(self.scheme, Shape(1, 6, 6, 6), A.dtype, self.tasks)
        left = Encoder(CPU.adopt(A), layout, lane, lane)
        self.coded = CodedTasks(layout, left, Encoder(CPU.adopt(B), layout, lane, lane, left))
        self.mailbox = SimpleQueue()
        self.owner = TaskSet(
            id(self), self.mailbox, self.coded.next_task, code.threshold, prefer=self.coded.assigner.prefer
        )
        self.posted, self.end, self.c, self.may_fail = deque(), None, None, False

    def read(self, coordinator, greedy):
        message = self.mailbox.get_nowait()
        if isinstance(message, Exception):
            self.end = message
            self.posted.append((coordinator.finish, [self.owner], (), ()))
        elif isinstance(message, Progress):
            results = message.results
            assert not self.scheme.missing(results)
            if greedy and not isinstance(self.scheme, type(scheme_of(Uncoded(1)))):
                self.posted.append((coordinator.want, self.owner, len(results) + 1, []))
            elif (decoding := decoding_for(self.scheme, results)).amplification > 1e4:
                points = list(self.scheme.top_up(decoding.points, 100))
                self.posted.append((coordinator.want, self.owner, len(results) + len(points), points))
            else:
                self.c, self.end = decode(self.coded, message, decoding, CPU.lane()).array, "done"
                self.posted.append((coordinator.finish, [self.owner], {r.task for r in results.values()}, ()))
        else:
            assert isinstance(message, Member)


class PinnedCaller:
    """One task, for a worker that may have left. It ends with that task's result or its loss."""

    def __init__(self, member):
        self.work = Work(Shard(CPU.adopt(A)), Shard(CPU.adopt(B)), None, 100.0, 0.0)
        task = Task(0, member, lambda _: self.work, reinforcing=False, expected=(A.shape, A.dtype))
        self.mailbox = SimpleQueue()
        self.owner = TaskSet(id(self), self.mailbox, lambda _: task, 1, pinned=True, announces=True)
        self.owner.issued.append(task)
        self.posted, self.end, self.c, self.may_fail = deque(), None, None, False

    def read(self, coordinator, greedy):
        if not isinstance(message := self.mailbox.get_nowait(), Member):
            self.end, used = message, ()
            if isinstance(message, Result):
                self.c, used = message.buffer.array, {message.task}
            self.posted.append(
                (coordinator.finish, [self.owner], used, [self.owner.issued[0].member] if greedy else ())
            )


class AnyOrder(RuleBasedStateMachine):
    @initialize(policy=st.sampled_from(POLICIES), purge=st.booleans(), reinforce=st.booleans())
    def open(self, policy, purge, reinforce):
        self.now, self.hands, self.callers = 0.0, [], []
        scheduler = Scheduler(policy, purge=purge, reinforce=reinforce)
        self.coordinator = Coordinator(scheduler, self.start_worker, lambda: self.now)
        self.join()
        self.join()

    def start_worker(self, member, executor):
        self.hands.append(Hand(executor))
        return self.hands[-1]

    def tell(self, action, *arguments):
        self.now += 1e-3
        action(*arguments)
        self.coordinator.settle()

    def busy_hand(self, pick):
        busy = [hand for hand in self.hands if hand.task or hand.waiting] or self.hands
        return busy[pick % len(busy)]

    @rule()
    def join(self):
        self.tell(self.coordinator.join, LocalExecutor(CPU))

    @rule(pick=picks)
    def leave(self, pick):
        self.tell(self.coordinator.leave, self.busy_hand(pick).executor, "it left")

    @rule(code=st.sampled_from(CODES), spare=st.integers(0, 2))
    def submit(self, code, spare):
        self.callers.append(caller := Caller(code, spare))
        arrival = JobArrived(caller.owner.number, code.threshold, caller.tasks, 100.0)
        self.tell(self.coordinator.submit, {caller.owner: arrival})

    @rule(pick=picks)
    def pin(self, pick):
        member = self.coordinator.members[pick % len(self.coordinator.members)]
        self.callers.append(caller := PinnedCaller(member))
        self.tell(
            self.coordinator.submit, {caller.owner: TaskPinned(caller.owner.number, member.number, 100.0)}
        )

    @rule(pick=picks)
    def begin(self, pick):
        self.busy_hand(pick).begin()

    @rule(pick=picks, count=st.integers(1, 5))
    def return_results(self, pick, count):
        for turn in range(count):
            self.finish_task(self.busy_hand(pick + turn))

    def finish_task(self, hand):
        if task := hand.take():
            self.tell(self.coordinator.done, task, hand.executor.start(hand.work)())

    @rule(pick=picks)
    def return_the_wrong_shape(self, pick):
        hand = self.busy_hand(pick)
        if task := hand.take():
            wrong = hand.executor.start(hand.work)()._replace(product=Buffer(np.zeros((1, 9, 9)), CPU))
            self.tell(self.coordinator.done, task, wrong)

    @rule(pick=picks)
    def run_out_of_memory(self, pick):
        if task := self.busy_hand(pick).take():
            for caller in self.callers:
                caller.may_fail |= caller.owner is task.owner
            self.tell(self.coordinator.dropped, task, MemoryError())

    @precondition(lambda self: self.callers)
    @rule(pick=picks)
    def break_a_jobs_code(self, pick):
        caller = self.callers[pick % len(self.callers)]
        caller.owner.next_task, caller.may_fail = None, True

    @rule(seconds=st.sampled_from([0.05, 2.0, 60.0]))
    def wait(self, seconds):
        self.now += seconds
        self.tell(self.coordinator.timer)

    @rule(greedy=st.booleans())
    def read_mail(self, greedy=False):
        for caller in self.callers:
            while caller.end is None and not caller.mailbox.empty():
                caller.read(self.coordinator, greedy)

    @rule()
    def deliver_answers(self):
        for caller in self.callers:
            while caller.posted:
                self.tell(*caller.posted.popleft())

    @precondition(lambda self: self.callers)
    @rule(pick=picks)
    def cancel(self, pick):
        caller = self.callers[pick % len(self.callers)]
        caller.end = caller.end or "cancelled"
        caller.posted.append((self.coordinator.finish, [caller.owner], (), ()))

    @invariant()
    def results_are_right_and_stay_so_and_errors_reach_their_own_job_alone(self):
        for caller in self.callers:
            if caller.c is not None:
                np.testing.assert_allclose(caller.c, A @ B, atol=1e-9)
            if isinstance(caller.end, Exception):
                assert caller.may_fail or isinstance(caller.end, WorkersLostError)

    @invariant()
    def the_counts_add_up(self):
        stats = self.coordinator.stats()
        assert stats.tasks_done == sum(worker.done for worker in stats.workers)
        assert stats.tasks_done >= stats.tasks_wasted == sum(worker.wasted for worker in stats.workers)
        assert stats.jobs_running == sum(not caller.owner.closed for caller in self.callers)

    def teardown(self):
        """With one healthy worker more, every job ends and nothing is left behind."""
        if not hasattr(self, "coordinator"):
            return
        self.join()
        for _ in range(200):
            self.read_mail()
            self.deliver_answers()
            if not any(hand.task or hand.waiting for hand in self.hands):
                break
            for hand in self.hands:
                self.finish_task(hand)
        self.read_mail()
        self.deliver_answers()
        self.results_are_right_and_stay_so_and_errors_reach_their_own_job_alone()
        assert all(caller.end is not None for caller in self.callers)
        assert not (self.coordinator._sets or self.coordinator._tasks or self.coordinator.stopped)


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=250, stateful_step_count=40)


def test_workers_that_have_left_cost_no_memory_and_count_in_no_plan():
    coordinator, executors = Coordinator(Scheduler(), lambda member, executor: Hand(None), float), []
    coordinator.join(LocalExecutor(CPU))
    for _ in range(500):
        coordinator.join(executor := LocalExecutor(CPU))
        coordinator.settle()
        coordinator.leave(executor, "it left")
        coordinator.settle()
        executors.append(weakref.ref(executor))
    del executor
    gc.collect()
    assert not any(executor() for executor in executors)
    assert len(coordinator.stats().workers) <= DEPARTED_KEPT + 2
    assert coordinator.present == tuple(view.worker for view in coordinator.scheduler.snapshot(0)) == (0,)
