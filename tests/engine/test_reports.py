import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gpucc
from gpucc import Engine, PolyDot, SimulatedWorker, Systematic, Worker
from tests.engine.tools import Scripted, eventually, gaussian, healthy, run


def test_a_report_counts_the_work(device, rng):
    with Engine(healthy(device, 3), code=PolyDot(2, 2), redundancy=1.5, policy="uniform") as engine:
        report = run(engine, *gaussian(rng, 16, 16, 16))
    assert len(report.tasks_per_worker) == 3
    assert 12 <= report.tasks_used <= sum(report.tasks_per_worker) <= report.tasks_issued
    assert report.seconds > 0
    assert not report.verified


def test_a_direct_product_reports_no_code(rng):
    with Engine(healthy("cpu", 2)) as engine:
        report = run(engine, *gaussian(rng, 16, 16, 16))
    assert (report.code, report.tasks_used, report.tasks_per_worker) == (None, 0, (0, 0))


@pytest.mark.parametrize("policy", ["optimal", "adaptive"])
def test_work_follows_the_measured_speeds(rng, policy):
    pair, task = gaussian(rng, 40, 40, 40), 2 * 10 * 40 * 10
    workers = [SimulatedWorker("cpu", gflops=task / seconds / 1e9) for seconds in (0.01, 0.04)]
    with Engine(workers, code=PolyDot(1, 4), redundancy=1, policy=policy) as engine:
        run(engine, *pair)
        fast, slow = run(engine, *pair).tasks_per_worker
        speeds = [worker.gflops for worker in engine.stats().workers]
    assert fast >= 2 * slow
    assert speeds == pytest.approx([worker.gflops for worker in workers], rel=0.5)


@pytest.mark.parametrize("purge", [True, False])
def test_spare_tasks_are_purged_unless_that_is_turned_off(rng, purge):
    worker = SimulatedWorker("cpu", gflops=2 * 4 * 8 * 4 / 0.02 / 1e9)
    with Engine([worker], code=Systematic(2), redundancy=3, policy="uniform", purge=purge) as engine:
        run(engine, *gaussian(rng, 8, 8, 8))
        eventually(lambda: not engine.stats().workers[0].queued)
        stats = engine.stats()
    assert stats.tasks_done < 12 if purge else stats.tasks_done == 12
    assert (stats.jobs, stats.tasks_wasted) == (1, stats.tasks_done - 4)


def test_jobs_overlap(rng):
    worker, pair = Scripted("cpu"), gaussian(rng, 8, 8, 8)
    worker.gate.clear()
    with Engine([worker], code=Systematic(2)) as engine:
        jobs = [engine.submit(*pair) for _ in range(3)]
        eventually(lambda: engine.stats().jobs_running == 3)
        worker.gate.set()
    assert all(job.exception() is None for job in jobs)


def test_blas_threads_are_shared_out_and_restored(rng):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}

    seen = []
    workers = [Scripted("cpu", lambda outcome: seen.append(blas_threads()) or outcome) for _ in range(2)]
    with threadpool_limits(4), Engine(workers, code=gpucc.Uncoded(2), reinforce=False) as engine:
        if not (before := blas_threads()):
            pytest.skip("NumPy's BLAS has no thread setting")
        run(engine, *gaussian(rng, 8, 8, 8))
        assert seen[0] == {max(1, min(before) // 2)}
        assert blas_threads() == before


def test_an_unused_engine_starts_no_thread():
    before = threading.active_count()
    with Engine([Worker("cpu")], code=PolyDot(2, 2)):
        assert threading.active_count() <= before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("code", "polydot"),
        ("code", PolyDot),
        ("redundancy", 0.5),
        ("redundancy", 125),
        ("redundancy", float("nan")),
        ("policy", "fastest"),
        ("arrival_rate", -1),
        ("memory_limit", "1GB"),
        ("timeout", 0),
        ("workers", []),
        ("workers", ["cpu"]),
        ("workers", 4),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(gpucc.SettingError) as raised:
        Engine(**{name: value})
    assert name in str(raised.value)
    assert repr(value) in str(raised.value)


@pytest.mark.parametrize(
    ("name", "value"), [("gflops", 0), ("jitter", -1), ("hang_after", 1.5), ("seed", "a")]
)
def test_a_bad_simulated_worker_is_named(name, value):
    with pytest.raises(gpucc.SettingError, match=f"{name}={value!r}"):
        SimulatedWorker("cpu", **{name: value})
