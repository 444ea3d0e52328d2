from dataclasses import replace

import numpy as np
import pytest

from gpucc import Systematic, Uncoded
from gpucc.benchmark import operands, pools
from gpucc.benchmark.contest import Contest, Sample, Setup, grids, mean
from gpucc.benchmark.rows import BenchSettings


def test_both_sides_are_tuned_over_the_same_grid():
    coded, uncoded = grids([3, (2, 4)], [1.0, 2.0])
    assert len(set(coded)) == 4
    assert [replace(setup, code=Uncoded(setup.code.t)) for setup in coded] == uncoded


def test_tuning_drops_a_lucky_start_and_the_final_uses_fresh_seeds_in_turns():
    lucky, steady, slow = setups = [Setup(Systematic(t)) for t in (2, 3, 4)]
    trials = []

    def trial(setup, jobs, seed):
        trials.append((setup, seed))
        return Sample([{lucky: 9.0 if seed else 1.0, steady: 2.0, slow: 3.0}[setup]] * jobs, 0.0)

    contest = Contest(BenchSettings(), trial)
    assert contest.tune(setups, mean, [(1, 2), (5, 1)]) == steady
    assert trials[3:] == [(lucky, 1), (steady, 1)]
    trials.clear()
    standings = contest.final([steady, slow], jobs=4, rounds=2)
    order, seeds = zip(*trials, strict=True)
    assert order == (steady, slow, slow, steady)
    assert 1 < seeds[0] == seeds[1] != seeds[2] == seeds[3]
    assert standings.versus("", steady, slow, "peer", mean).ratio == pytest.approx(2 / 3)


def test_the_uncoded_rival_backs_up_the_tiles_of_a_hung_worker():
    (rival,), pool, (a, b) = grids([4], [1.0])[1], pools.mixed_pool(), operands(32)
    for worker in pool[:-1]:
        worker.stopped = True
    with rival.open(pool) as engine:
        job = engine.submit(a, b)
        np.testing.assert_allclose(job.result(), a @ b, atol=1e-12)
    assert job.report.tasks_per_worker[:-1] == (0,) * 5
    assert job.report.tasks_issued > 16


def test_pauses_cost_the_stated_share_of_time_however_the_work_is_cut():
    # E[min(X, 1 s)] for Pareto(10 ms, 1.5) is 3·0.01 − 2·0.01^1.5 = 28 ms, and there are two a second.
    worker, rng = pools.PausingWorker(0.0, seed=0), np.random.default_rng(0)
    for seconds, tasks in (1.0, 4000), (0.2, 20000):
        paused = sum(worker._pause(rng, seconds) for _ in range(tasks))
        assert paused / (seconds * tasks) == pytest.approx(0.056, rel=0.1)
