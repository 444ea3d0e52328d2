"""What the scheduler makes of a cluster's word on its workers, and of workers that refuse tasks."""

import math

import pytest

from gpucc.scheduling import POLICIES
from gpucc.scheduling import messages as m
from tests.scheduling.test_scheduler import only, started


def finish(scheduler, runs, now):
    """Carry out ``runs`` and all that follow. Returns the workers that ran them, and the jobs decoded."""
    workers, decoded = [], []
    while runs:
        run, now = runs.pop(0), now + 1
        workers.append(run.worker)
        instructions = scheduler.handle(m.TaskDone(run.task, 1.0), now)
        runs += only(m.Run, instructions)
        decoded += [decode.job for decode in only(m.Decode, instructions)]
    return workers, decoded


def abandoned_at(scheduler):
    while (now := scheduler.deadline) < math.inf:
        if only(m.Abandon, scheduler.handle(m.Timer(), now)):
            break
    return now


@pytest.mark.parametrize("policy", POLICIES)
def test_a_withheld_worker_gets_nothing_until_it_is_released(policy):
    scheduler = started(policy, 1, 1)
    assert scheduler.handle(m.WorkerStatus(0, withheld=True), 0.0) == [m.Suspect(0)]
    assert finish(scheduler, scheduler.handle(m.JobArrived(0, 4, 4, 1.0), 0.0), 0.0) == ([1] * 4, [0])
    scheduler.handle(m.JobClosed(0), 4.0)
    assert scheduler.handle(m.WorkerStatus(0), 4.0) == [m.Suspect(0, recovered=True)]
    assert {run.worker for run in scheduler.handle(m.JobArrived(1, 4, 4, 1.0), 4.0)} == {0, 1}


@pytest.mark.parametrize("policy", POLICIES)
def test_its_tasks_go_to_the_others_and_a_result_does_not_release_it(policy):
    scheduler = started(policy, 1, 1)
    runs = scheduler.handle(m.JobArrived(0, 8, 8, 1.0), 0.0)
    held = [run.task for run in runs if run.worker == 0]
    assert only(m.Purge, scheduler.handle(m.WorkerStatus(0, withheld=True), 0.1)) == [m.Purge(held)]
    assert not scheduler.handle(m.TaskDone(held[0], 1.0), 1.0)
    assert finish(scheduler, [run for run in runs if run.worker == 1], 1.0) == ([1] * 7, [0])


def test_a_job_waits_its_whole_patience_for_a_worker_that_was_withheld_long_before():
    scheduler = started("adaptive", 1, patience=20)
    scheduler.handle(m.WorkerStatus(0, withheld=True), 0.0)
    assert not scheduler.handle(m.JobArrived(0, 1, 1, 1.0), 500.0)
    assert abandoned_at(scheduler) == 520


def test_patience_runs_only_once_the_worker_is_no_longer_busy():
    scheduler = started("adaptive", 1, patience=20)
    scheduler.handle(m.JobArrived(0, 1, 1, 1.0), 0.0)
    scheduler.handle(m.WorkerStatus(0, busy=True), 0.5)
    assert abandoned_at(scheduler) == math.inf
    assert not scheduler.handle(m.WorkerStatus(0), 300.0)
    assert abandoned_at(scheduler) == 320


@pytest.mark.parametrize("policy", POLICIES)
def test_a_worker_that_refuses_a_job_is_passed_over_for_that_job_alone(policy):
    scheduler = started(policy, 1, 1)
    runs = scheduler.handle(m.JobArrived(0, 8, 8, 1.0), 0.0)
    assert scheduler.has_takers(0, without=0)
    for run in [run for run in runs if run.worker == 0]:
        runs.remove(run)
        runs += scheduler.handle(m.TaskDropped(run.task, refused=True), 0.0)
    assert not scheduler.has_takers(0, without=1)
    assert finish(scheduler, runs, 0.0) == ([1] * 8, [0])
    scheduler.handle(m.JobClosed(0), 8.0)
    assert {run.worker for run in scheduler.handle(m.JobArrived(1, 4, 4, 1.0), 8.0)} == {0, 1}


def test_the_backlog_is_in_seconds_of_an_average_worker():
    scheduler = started("adaptive", 3, 1)  # 2 operations a second, on average
    first, *_ = scheduler.handle(m.JobArrived(0, 10, 12, 6.0, order=7), 0.0)
    assert scheduler.backlog() == {7: pytest.approx((30, 30))}
    scheduler.handle(m.TaskDone(first.task, 2.0), 2.0)
    assert scheduler.backlog() == {7: pytest.approx((27, 30))}
    scheduler.handle(m.JobClosed(0), 2.0)
    assert scheduler.backlog() == {}
