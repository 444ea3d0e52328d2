import math

import pytest

from gpucc import GpuccError
from gpucc.scheduling import POLICIES, Scheduler, Tuning
from gpucc.scheduling import messages as m


def started(policy, *rates, **options):
    scheduler = Scheduler(policy, **options)
    for worker, rate in enumerate(rates):
        scheduler.handle(m.WorkerJoined(worker, rate, variability=0.0), 0.0)
    return scheduler


def only(kind, instructions):
    return [instruction for instruction in instructions if isinstance(instruction, kind)]


def queued(scheduler):
    return [view.queued for view in scheduler.snapshot(0.0)]


def test_uniform_ignores_speed_and_optimal_at_saturation_shares_by_it():
    for policy, split in ("uniform", [4, 4, 4]), ("optimal", [6, 4, 2]):
        scheduler = started(policy, 3, 2, 1, grace=math.inf)
        scheduler.handle(m.JobArrived(0, 12, 12, 1.0), 0.0)
        assert queued(scheduler) == split


def test_optimal_at_light_load_uses_the_fastest_alone_unless_there_is_a_floor():
    for floor, split in (0.0, [20, 0, 0]), (0.1, [16, 2, 2]):
        scheduler = started("optimal", 3, 2, 1, arrival_rate=1e-6, tuning=Tuning(floor=floor), grace=math.inf)
        scheduler.handle(m.JobArrived(0, 20, 20, 1.0), 0.0)
        assert queued(scheduler) == split


def test_adaptive_keeps_a_task_from_an_idle_worker_that_would_finish_it_last():
    runs = started("adaptive", 10, 1).handle(m.JobArrived(0, 4, 4, 1.0), 0.0)
    assert [run.worker for run in runs if not run.reinforcing] == [0, 0]  # the slow one is only probed


@pytest.mark.parametrize("purge", [False, True])
def test_a_decoded_job_is_purged_only_if_asked(purge):
    scheduler = started("uniform", 1, purge=purge)
    first, second = scheduler.handle(m.JobArrived(0, 1, 4, 1.0), 0.0)
    assert only(m.Decode, scheduler.handle(m.TaskDone(first.task, 1.0), 1.0)) == [m.Decode(0)]
    assert scheduler.handle(m.JobClosed(0), 1.0) == [m.Purge([second.task])] * purge
    assert queued(scheduler) == [1 if purge else 3]


def test_reinforcing_tasks_go_ahead_of_later_jobs():
    scheduler = started("uniform", 1, 1, grace=math.inf, prefetch=1)
    held = {run.worker: run for run in scheduler.handle(m.JobArrived(0, 8, 8, 1.0), 0.0)}
    scheduler.handle(m.JobArrived(1, 40, 40, 1.0), 0.0)
    fast = []
    for now in range(1, 13):
        # Worker 1 turns out five times as slow as it declared.
        for worker, seconds in [(0, 1.0)] + [(1, 5.0)] * (now % 5 == 0):
            (held[worker],) = only(m.Run, scheduler.handle(m.TaskDone(held[worker].task, seconds), now))
        fast.append((held[0].job, held[0].reinforcing))
    assert fast.index((1, False)) < fast.index((0, True))


@pytest.mark.parametrize("policy", POLICIES)
def test_a_lost_workers_tasks_go_to_another_even_without_redundancy(policy):
    scheduler = started(policy, 1, 1)
    runs = scheduler.handle(m.JobArrived(0, 2, 2, 1.0), 0.0)
    (kept,) = [run for run in runs if run.worker == 1]
    scheduler.handle(m.WorkerLost(0), 0.1)
    (again,) = scheduler.handle(m.TaskDone(kept.task, 1.0), 1.0)
    assert scheduler.handle(m.TaskDone(again.task, 1.0), 2.0) == [m.Decode(0)]


def test_a_silent_worker_is_replaced_then_reported_then_taken_back():
    scheduler = started("adaptive", 1, 1)
    silent, other = scheduler.handle(m.JobArrived(0, 2, 2, 1.0), 0.0)
    scheduler.handle(m.TaskDone(other.task, 1.0), 1.0)
    assert 1 < scheduler.deadline < 2
    (spare,) = scheduler.handle(m.Timer(), scheduler.deadline)
    assert (spare.worker, spare.reinforcing) == (other.worker, True)
    assert scheduler.handle(m.TaskDone(spare.task, 1.0), 2.6) == [m.Decode(0)]
    assert scheduler.handle(m.Timer(), scheduler.deadline) == [m.Suspect(silent.worker)]
    assert scheduler.handle(m.TaskDone(silent.task, 9.0), 9.0) == [m.Suspect(silent.worker, recovered=True)]


def test_jobs_are_abandoned_at_once_without_workers_and_after_the_patience_with_silent_ones():
    assert started("adaptive").handle(m.JobArrived(0, 1, 1, 1.0), 0.0) == [m.Abandon(0)]
    scheduler = started("adaptive", 1, patience=100)
    instructions = scheduler.handle(m.JobArrived(0, 1, 1, 1.0), 0.0)
    while m.Abandon(0) not in instructions:
        now = scheduler.deadline
        instructions = scheduler.handle(m.Timer(), now)
    assert 100 < now < 110


def test_the_arrival_rate_is_estimated_only_from_jobs_that_did_not_wait_for_others():
    for open_loop, rate in (True, 2), (False, None):
        scheduler = started("optimal", 1)
        for job in range(12):
            scheduler.handle(m.JobArrived(job, 1, 1, 0.1, open_loop=open_loop), job / 2)
        assert scheduler.arrival_rate == rate


def test_declared_speeds_set_the_first_split_and_give_way_to_timings():
    scheduler = Scheduler("optimal", tuning=Tuning(gflops=[3, 1]))
    for worker in range(2):
        scheduler.handle(m.WorkerJoined(worker), 0.0)
    run, *_ = scheduler.handle(m.JobArrived(0, 8, 8, 1e9), 0.0)
    assert queued(scheduler) == [6, 2]
    scheduler.handle(m.TaskDone(run.task, 2.0), 2.0)
    assert scheduler.snapshot(2.0)[run.worker].rate == pytest.approx(0.5e9)


@pytest.mark.parametrize(
    "bad",
    [{"forgetting": 2}, {"batch": 0}, {"margin": -1}, {"floor": math.nan}, {"gflops": 8}, {"gflops": [1, 0]}],
)
def test_a_bad_tuning_is_named(bad):
    with pytest.raises(GpuccError, match=next(iter(bad))):
        Tuning(**bad)


@pytest.mark.parametrize("bad", [{"policy": "best"}, {"arrival_rate": 0}, {"tuning": {"batch": 2}}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(GpuccError, match=next(iter(bad))):
        Scheduler(**bad)
