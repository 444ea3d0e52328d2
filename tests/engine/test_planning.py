"""Automatic plans, for pools described to the planner as if it had measured them."""

import numpy as np
import pytest

from gpucc import Engine, PolyDot, SimulatedWorker, Systematic, Uncoded
from gpucc.delay.selection import Selector
from gpucc.methods.coded.readings import LiveReadings
from gpucc.scheduling import WorkerView
from tests.engine.tools import gaussian, healthy, run


def operands(m, k, n):
    return np.broadcast_to(0.0, (m, k)), np.broadcast_to(0.0, (k, n))


@pytest.fixture
def pool(monkeypatch):
    """Makes an engine whose planner sees the given workers."""
    monkeypatch.setattr("gpucc.tasks.pool.core_count", lambda: 2)

    def make(gflops, view=None, pauses=False, **settings):
        monkeypatch.setattr(LiveReadings, "pauses", lambda self: pauses)
        views = [WorkerView(index, rate=g * 1e9, **view or {}) for index, g in enumerate(gflops)]
        rate = settings.get("arrival_rate")
        monkeypatch.setattr(LiveReadings, "observe", lambda self, sizes: ([views] * len(sizes), rate))
        return Engine([SimulatedWorker("cpu")] * len(views), **settings)

    return make


def test_a_plan_computes_nothing_and_prints_its_runners_up(device):
    with Engine([SimulatedWorker(device)] * 3) as engine:
        plan = engine.plan(*operands(512, 512, 512))
        assert engine.stats().tasks_done == 0
    assert sum(plan.split) == plan.tasks >= plan.code.threshold
    assert len(plan.runners_up) == 3
    for other in plan.runners_up:  # one that is faster has more tasks, and gains under 2.2% for each doubling
        doublings = max(0, np.log2(other.code.threshold / plan.code.threshold))
        assert plan.delay <= other.delay * 1.022**doublings
    assert all(text in str(plan) for text in [str(plan.code), str(plan.runners_up[0].code), "assumed"])


def test_plain_workers_beside_the_operands_multiply_directly():
    with Engine(healthy("cpu", 2)) as engine:
        plan = engine.plan(*operands(2048, 2048, 2048))
    assert plan.direct
    assert "coding cannot pay" in str(plan)


@pytest.mark.parametrize("settings", [{}, {"code": PolyDot(1, 2)}, {"memory_limit": 400_000}], ids=str)
@pytest.mark.parametrize("kind", ["float64", "float16", "int8", "int64", "small", "left", "right"])
def test_the_plan_is_what_submit_runs(rng, settings, kind):
    a, b = (rng.integers(-(2**40), 2**40, (150, 150)) for _ in range(2))
    a, b = (a, b) if kind == "int64" else (a % 7, b % 7)
    a, b = (x.astype(kind if kind[-1].isdigit() else float)[: 9 if kind == "small" else None] for x in (a, b))
    with Engine([SimulatedWorker("cpu")] * 3, redundancy=1, reinforce=False, **settings) as engine:
        pair = (engine.resident(a) if kind == "left" else a, engine.resident(b) if kind == "right" else b.T)
        plan = engine.plan(*pair)
        job = engine.submit(*pair)
        job.result()
    products = len({task.product for task in job.trace})
    assert job.report.code == plan.code
    assert plan.direct == (kind == "small" and "code" not in settings)
    assert plan.direct or products % plan.pieces == 0 < products  # large integers take one for each limb
    assert plan.direct or kind == "int64" or products == plan.pieces
    assert plan.direct or sum(plan.split) == plan.tasks


def test_explicit_settings_are_kept(pool):
    with pool([8, 1], code=PolyDot(2, 2), redundancy=1.25) as engine:
        plan = engine.plan(*operands(8, 8, 8))
    assert (plan.code, plan.redundancy, plan.tasks, plan.runners_up) == (PolyDot(2, 2), 1.25, 15, ())


def test_a_steady_pool_gets_plain_tiles_fine_enough_for_its_pooled_rate(pool):
    with pool([8, 8, 4, 4, 2, 1]) as engine:
        plan = engine.plan(*operands(1024, 1024, 1024))
    assert isinstance(plan.code, Systematic)
    assert plan.redundancy == 1
    assert 1 <= plan.delay / (2 * 1024**3 / 27e9) <= 1.1


@pytest.mark.parametrize("shape", [(100_000, 64, 64), (8192, 4096, 1)])
def test_the_long_side_is_the_one_that_is_cut(pool, shape):
    with pool([1] * 4) as engine:
        rows, columns = engine.plan(*operands(*shape)).code.t
        assert rows >= 4
        assert columns == 1
        assert engine.plan(*operands(*shape[::-1])).code.t == (columns, rows)


def test_a_matrix_vector_product_gets_copies_since_a_parity_would_cost_more_than_the_product(pool):
    with pool([8] * 4) as engine:
        assert isinstance(engine.plan(*operands(8192, 4096, 1)).code, Uncoded)


def test_slow_links_make_tiles_coarser(pool):
    square = operands(4096, 4096, 4096)
    with pool([60, 50, 40, 30] * 4) as engine:
        near = engine.plan(*square)
    with pool([60, 50, 40, 30] * 4, {"link_rate": 1e7}) as engine:
        assert engine.plan(*square).tasks < near.tasks


def test_stragglers_buy_redundancy(pool):
    pair, settings = operands(1024, 1024, 1024), {"code": PolyDot(1, 4), "policy": "optimal"}
    with pool([1] * 8, **settings) as engine:
        assert engine.plan(*pair).redundancy == 1
    with pool([1] * 8, pauses=True, **settings) as engine:
        assert engine.plan(*pair).redundancy > 1


def test_where_workers_pause_the_plan_can_do_without_the_paused_ones(pool, rng):
    pair = gaussian(rng, 384, 384, 384)
    with pool([0.5] * 16) as engine:
        assert engine.plan(*pair).redundancy == 1
    with pool([0.5] * 16, pauses=True) as engine:
        plan = engine.plan(*pair)
        # In a job of 15 ms, a Poisson count of 1.1 workers is paused, which exceeds 3 in 2.6% of jobs.
        assert plan.tasks - plan.code.threshold >= 4
        assert isinstance(plan.code, Uncoded) and plan.code.threshold == 2 * 16
        copies = engine.plan(np.tril(pair[0]), np.tril(pair[1]))
        assert isinstance(copies.code, Uncoded) and copies.redundancy > 1


def test_unequal_workers_that_pause_still_get_tiles_enough_to_share_by_speed(pool, rng):
    with pool([8, 8, 1, 1], pauses=True) as engine:
        plan = engine.plan(*gaussian(rng, 1024, 1024, 1024))
    assert plan.code.threshold >= 16  # the fast ones take eight each while a slow one takes its first


def test_the_plan_fits_the_memory_limit(pool):
    with pool([8] * 4, memory_limit=4 << 20) as engine:
        plan = engine.plan(*operands(2048, 2048, 2048))
    assert plan.pieces > 1
    assert plan.memory <= 4 << 20


def test_a_light_load_leaves_slow_workers_out_and_an_overload_is_named(pool):
    pair, settings = operands(1024, 1024, 1024), {"code": PolyDot(1, 4), "redundancy": 1, "policy": "optimal"}
    with pool([1, 8, 8, 1], arrival_rate=2.0, **settings) as engine:
        assert engine.plan(*pair).split == (0, 8, 8, 0)
    with pool([1, 8, 8, 1], arrival_rate=50.0, **settings) as engine:
        assert "unstable" in engine.plan(*pair).note


def test_a_plan_is_kept_until_the_pool_changes(rng, monkeypatch):
    rankings, rank = [], Selector._rank
    monkeypatch.setattr(Selector, "_rank", lambda *args: rankings.append(None) or rank(*args))
    monkeypatch.setattr("gpucc.delay.selection.drifted", lambda before, now: False)
    pair = gaussian(rng, 130, 130, 130)
    with Engine([SimulatedWorker("cpu")] * 3, reinforce=False) as engine:
        engine.stats()
        for _ in range(3):
            run(engine, *pair)
        assert len(rankings) == 1
        control = engine._session.runtime.pool.control()
        control.post(control.coordinator.remove, control.coordinator.members[0], "set aside", "for the test")
        engine.stats()
        assert run(engine, *pair).tasks_per_worker[0] == 0
        assert len(rankings) == 2


@pytest.mark.parametrize("shape", [(200, 150, 170), (4000, 600, 1), (1, 600, 4000), (1, 2_100_000, 1)])
def test_automatic_plans_give_the_product_with_a_worker_dead(device, rng, shape):
    with Engine([SimulatedWorker(device, fail_after=1), *healthy(device, 2)]) as engine:
        assert run(engine, *gaussian(rng, *shape)).code is not None
