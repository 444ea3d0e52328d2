import gc
import tracemalloc
from concurrent.futures import wait

import numpy as np
import pytest

import gpucc
from gpucc import Engine, PolyDot, Systematic
from gpucc.devices import CPU
from tests.engine.tools import Scripted, assert_promise, eventually, gaussian, healthy, run


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("code", [PolyDot(2, 2), Systematic(2)], ids=str)
@pytest.mark.parametrize("shape", [(70, 50, 61), (3, 4000, 2), (2000, 3, 5)])
def test_a_job_past_the_limit_is_tiled(device, rng, code, shape):
    pair = gaussian(rng, *shape)
    with Engine(healthy(device, 2), code=code, redundancy=1.25, memory_limit=60_000) as engine:
        plan = engine.plan(*pair)
        assert plan.pieces > 1
        assert plan.memory <= 60_000
        assert f"tiled into {plan.pieces} pieces" in run(engine, *pair).notes[0]


def test_the_limit_is_kept(rng):
    (a, b), limit = gaussian(rng, 700, 700, 700), 3 << 20
    with Engine(healthy("cpu", 2), code=PolyDot(2, 2), redundancy=1.25, memory_limit=limit) as engine:
        engine.matmul(a[:9, :9], b[:9, :9])
        assert peak_of(lambda: engine.matmul(a, b)) <= limit + a.nbytes


def test_a_limit_that_nothing_fits_in_is_refused(rng):
    with (
        Engine(healthy("cpu", 2), code=PolyDot(2, 2), memory_limit=10) as engine,
        pytest.raises(gpucc.CapacityError, match=r"10 bytes.*raise memory_limit"),
    ):
        engine.matmul(*gaussian(rng, 20, 20, 20))


def test_a_result_past_available_memory_is_refused_at_once(rng):
    column = np.ones((3_000_000, 1))
    with Engine(healthy("cpu", 2), code=PolyDot(2, 2)) as engine:
        with pytest.raises(gpucc.CapacityError, match=r"TiB.*available"):
            engine.matmul(column, column.T)
        run(engine, *gaussian(rng, 8, 8, 8))


def test_jobs_that_do_not_fit_together_take_turns(rng):
    worker, pair = Scripted("cpu"), gaussian(rng, 32, 32, 32)
    with Engine(healthy("cpu", 1), code=PolyDot(1, 2), redundancy=1) as engine:
        need = engine.plan(*pair).memory
    with Engine([worker], code=PolyDot(1, 2), redundancy=1, memory_limit=need * 3 // 2) as engine:
        worker.gate.clear()
        jobs = [engine.submit(*pair) for _ in range(3)]
        eventually(lambda: len(engine._runtime._budget._claims) == 3 and worker.entered.is_set())
        assert engine.stats().jobs_running == 1
        worker.gate.set()
        wait(jobs)
    for job in jobs:
        assert_promise(job.result(), *pair)


@pytest.mark.parametrize("code", [PolyDot(1, 3), Systematic(3)], ids=str)
def test_a_stream_leaves_nothing_behind_even_with_a_worker_hung(rng, code):
    workers, pair = (
        [gpucc.SimulatedWorker("cpu", hang_after=2), *healthy("cpu", 2)],
        gaussian(rng, 48, 48, 48),
    )

    def held_after(jobs):
        for _ in engine.map([pair] * jobs):
            pass
        engine.stats()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with Engine(workers, code=code, redundancy=1) as engine:
        held_after(20)
        tracemalloc.start()
        try:
            before, after = held_after(20), held_after(150)
        finally:
            tracemalloc.stop()
    assert after - before <= 20 * pair[0].nbytes  # the bounded cache of weights may still be filling


def test_closing_gives_back_the_pooled_buffers(rng):
    with Engine(healthy("cpu", 2), code=PolyDot(1, 2)) as engine:
        run(engine, *gaussian(rng, 300, 300, 300))
        eventually(CPU.pool.idle_bytes)
    assert CPU.pool.idle_bytes() == 0
