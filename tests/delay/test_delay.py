import math

import pytest

from gpucc import GpuccError, PolyDot
from gpucc.delay.model import (
    Candidate,
    execution_delay,
    polydot_costs,
    queueing_time,
    select_workers,
    service,
)
from gpucc.scheduling import WorkerView

JOB = Candidate("ten tasks", needed=10, tasks=10, cost=1.0, bytes_in=2.0, bytes_out=1.0)


def pool(*rates, job=JOB, **known):
    return [service(job, WorkerView(i, rate=rate, **known)) for i, rate in enumerate(rates)]


def test_pollaczek_khinchin_gives_the_textbook_waits():
    arrival, served = 3.0, 4.0
    exponential = arrival / (served * (served - arrival))
    assert queueing_time(1 / served, 2 / served**2, arrival) == pytest.approx(exponential)
    assert queueing_time(1 / served, 1 / served**2, arrival) == pytest.approx(exponential / 2)
    assert queueing_time(1 / served, 1 / served**2, served) == math.inf


def test_polydot_costs_count_the_blocks_of_the_real_code():
    costs = polydot_costs(120, 2, 3, 1.5, encode_rate=1, decode_rate=1)
    assert (costs.needed, costs.tasks) == (PolyDot(2, 3).threshold, 40.5)
    assert (costs.cost, costs.bytes_in, costs.bytes_out) == (40 * 60 * 40, 2 * 40 * 60, 40 * 40)


def test_the_execution_delay_adds_each_stage_once():
    job = Candidate("", 10, 10, 1.0, 2.0, 1.0, encode_seconds=0.25, decode_seconds=0.5)
    delay = execution_delay(job, pool(10, 10, job=job, link_rate=100), {0: 0.5, 1: 0.5}, 1.0)
    # Each worker is an M/D/1 queue at half load, and has half of the job.
    assert delay == pytest.approx((0.25, 0.1, 0.25, 0.5, 0, 0.05, 0.5))
    assert delay.total == pytest.approx(1.65)


@pytest.mark.parametrize(
    ("margin", "selected"), [(0, [1]), (0.5, [1, 3]), (1.5, [1, 3, 0]), (2, [1, 3, 0, 2])]
)
def test_the_fastest_workers_are_selected_up_to_the_margin(margin, selected):
    assert [times.worker for times in select_workers(JOB, pool(7, 12, 4, 9), 1.0, margin)] == selected


def test_a_fast_worker_behind_a_slow_link_is_passed_over():
    workers = [service(JOB, WorkerView(0, rate=100, link_rate=10)), service(JOB, WorkerView(1, rate=20))]
    assert [times.worker for times in select_workers(JOB, workers, 1.0, 0.5)] == [1]


@pytest.mark.parametrize(
    ("costs", "stage"),
    [
        ({"encode_seconds": 2}, "encoding"),
        ({"decode_seconds": 2}, "decoding"),
        ({"bytes_in": 2}, "incoming link"),
        ({"bytes_out": 2}, "outgoing link"),
    ],
)
def test_a_validity_error_names_the_bottleneck(costs, stage):
    job = Candidate("", 10, 10, 1.0, **costs)
    with pytest.raises(GpuccError, match=f"validity fails.*{stage} takes 2 "):
        select_workers(job, pool(10, job=job, link_rate=10), 0.1, 0)


def test_a_stability_error_names_the_condition():
    with pytest.raises(GpuccError, match=r"pool is unstable.* 0\.9 times"):
        select_workers(JOB, pool(4, 5), 1.0, 0)
    with pytest.raises(GpuccError, match="margin 2 is not met"):
        select_workers(JOB, pool(10, 5), 1.0, 2)
    with pytest.raises(GpuccError, match="worker 1 is unstable"):
        execution_delay(JOB, pool(20, 4), {0: 0.5, 1: 0.5}, 1.0)
