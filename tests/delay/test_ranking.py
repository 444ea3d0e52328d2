import itertools
from dataclasses import replace

import pytest

from gpucc import GpuccError
from gpucc.delay.makespan import WorkerTimes, first_results
from gpucc.delay.model import Candidate
from gpucc.delay.ranking import drifted, rank
from gpucc.scheduling import POLICIES, WorkerView

MIXED = [WorkerView(i, rate=rate) for i, rate in enumerate([8, 8, 4, 4, 2, 1])]


def tiles(count, redundancy=1.0, **costs):
    return Candidate((count, redundancy), count, count * redundancy, 27 / count, **costs)


def best(*arguments, **options):
    return rank(*arguments, **options)[0]


@pytest.mark.parametrize("case", range(10))
def test_the_makespan_is_the_best_of_every_possible_split(case, rng):
    pool = [WorkerTimes(MIXED[0], step, head) for step, head in rng.uniform(0.1, 2, (3, 2)).tolist()]
    splits = [split for split in itertools.product(range(case + 2), repeat=3) if sum(split) == case + 1]
    ends = {
        split: max(times.head + n * times.step for times, n in zip(pool, split, strict=True) if n)
        for split in splits
    }
    end, used = first_results(pool, case + 1)
    assert end == pytest.approx(min(ends.values()))
    assert ends[tuple(used)] == pytest.approx(end)


def test_tasks_that_divide_evenly_take_the_pooled_time():
    option = best([tiles(27)], MIXED)
    assert option.split == {0: 8, 1: 8, 2: 4, 3: 4, 4: 2, 5: 1}
    assert option.delay.total == pytest.approx(1)


def test_a_uniform_split_waits_for_the_slowest():
    assert best([tiles(6)], MIXED, "uniform").delay.total == pytest.approx(27 / 6)


def test_small_tasks_win_until_their_overhead_outweighs_the_balance():
    candidates = [tiles(count) for count in (1, 27, 2700)]
    assert best(candidates, MIXED, task_overhead=0.01).candidate.needed == 27
    assert best(candidates, MIXED, task_overhead=10).candidate.needed == 1


def test_a_slow_link_favours_the_code_that_sends_less():
    chatty, frugal = tiles(27, bytes_in=4), replace(tiles(27, bytes_in=1), cost=1.5)
    assert best([chatty, frugal], MIXED).candidate is chatty
    assert best([chatty, frugal], [replace(view, link_rate=4) for view in MIXED]).candidate is frugal


def test_algorithm_1_chooses_code_workers_and_split_together():
    lean, heavy = tiles(54), replace(tiles(54), label="twice the work", cost=1.0)
    first, second = rank([heavy, lean], MIXED, "optimal", 0.25, margin=1)
    assert (first.candidate, first.workers, first.split) == (lean, (0, 1), {0: 27, 1: 27})
    assert (second.candidate, second.workers) == (heavy, (0, 1, 2, 3, 4, 5))
    assert first.delay.total < second.delay.total


@pytest.mark.parametrize("policy", POLICIES)
def test_an_unstable_candidate_comes_last_and_says_why(policy):
    options = rank([replace(tiles(6), cost=100), tiles(6)], MIXED, policy, 0.1)
    assert options[0].problem is None
    assert "unstable" in options[1].problem


def test_overdue_workers_are_left_out_while_another_lives():
    overdue = replace(MIXED[1], state="overdue")
    assert best([tiles(4)], [overdue, MIXED[2]]).workers == (2,)
    assert best([tiles(4)], [overdue]).workers == (1,)
    with pytest.raises(GpuccError, match="no worker"):
        rank([tiles(4)], [])


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"rate": 8.5, "done": 100, "queued": 2}, False),
        ({"rate": 4}, True),
        ({"rate": None}, True),
        ({"state": "overdue"}, True),
        ({"link_rate": 1e6}, True),
    ],
)
def test_a_plan_is_made_again_only_after_a_real_change(change, expected):
    assert drifted(MIXED, [replace(MIXED[0], **change), *MIXED[1:]]) == expected


def test_one_changed_worker_among_many_does_not():
    many = [WorkerView(i, rate=1) for i in range(16)]
    assert not drifted(many, [replace(many[0], rate=0.5), *many[1:]])
    assert drifted(many, [*(replace(view, rate=0.5) for view in many[:4]), *many[4:]])


def test_a_new_worker_calls_for_a_new_plan():
    assert drifted(MIXED[:-1], MIXED)
