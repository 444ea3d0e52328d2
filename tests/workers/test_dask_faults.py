"""An engine on real worker processes that die, freeze, resume and join."""

import itertools
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

import gpucc
from gpucc.benchmark.chaos import LIES, start_lying
from gpucc.errors import SettingError, WorkersLostError
from gpucc.workers.dask.connect import open_cluster
from gpucc.workers.dask.local import local_cluster, processes
from tests.engine.structures import assert_both_promises, operands, triangular
from tests.engine.tools import in_time
from tests.workers.clusters import PATIENCE, assert_product, eventually, frozen, holdings, pair

rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def cluster():
    with open_cluster("local", workers=3) as client:
        yield client


def all_present(client):
    running = set(processes(client))
    return len(running) == len(client.cluster.worker_spec) and running == set(client.nthreads())


@pytest.fixture
def client(cluster):
    eventually(lambda: all_present(cluster))
    yield cluster
    eventually(lambda: holdings(cluster) == (0, 0, 0))


def tasks_done(engine, address):
    return sum(worker.done for worker in engine.stats().workers if worker.name == address)


def end(process):
    process.kill()
    eventually(lambda: not process.is_running())


def test_closing_reports_no_worker_as_lost(client, caplog):
    for seed in range(5):
        with gpucc.Engine(gpucc.dask_workers(client), code=gpucc.Uncoded(2)) as engine:
            assert_product(engine.matmul(*pair(seed)), *pair(seed))
    assert "is lost" not in caplog.text


def test_the_accuracy_modes_hold_with_a_process_frozen(client):
    a, b = operands(triangular, np.random.default_rng(0), 300, 200, 260)
    with gpucc.Engine([gpucc.Worker("cpu")], accuracy="reproducible") as engine:
        expected = engine.matmul(a, b)
    with (
        gpucc.Engine(gpucc.dask_workers(client), accuracy="reproducible", timeout=PATIENCE) as reproducible,
        gpucc.Engine(gpucc.dask_workers(client), code=gpucc.PolyDot(2, 2), timeout=PATIENCE) as coded,
    ):
        assert np.array_equal(reproducible.matmul(a, b), expected)
        assert_both_promises(coded.matmul(a, b), a, b)
        with frozen(client, min(client.nthreads())):
            assert np.array_equal(reproducible.matmul(a, b), expected)
            assert_both_promises(coded.matmul(a, b), a, b)


@pytest.mark.parametrize(
    ("code", "policy"),
    [(gpucc.Systematic(3), "adaptive"), (gpucc.PolyDot(1, 2), "uniform"), (gpucc.Strassen(1), "adaptive")],
    ids=str,
)
def test_a_stream_survives_a_kill_a_freeze_a_resumption_and_a_newcomer(client, code, policy, caplog):
    first, second, *_ = sorted(client.nthreads())
    with gpucc.Engine(gpucc.dask_workers(client), code=code, policy=policy, timeout=PATIENCE) as engine:
        stream = enumerate(engine.map(pair(seed) for seed in itertools.count()))

        def take(count):
            for seed, c in itertools.islice(stream, count):
                assert_product(c, *pair(seed))
            return True

        take(10)
        processes(client)[first].kill()
        eventually(lambda: take(10) and f"({first}) is lost" in caplog.text)
        with frozen(client, second):
            take(20)
            before = tasks_done(engine, second)
        eventually(lambda: take(1) and tasks_done(engine, second) > before + 4)

        eventually(lambda: all_present(client))
        known = set(client.nthreads())
        client.cluster.scale(len(known) + 1)
        (newcomer,) = eventually(lambda: take(1) and set(client.nthreads()) - known)
        eventually(lambda: take(1) and tasks_done(engine, newcomer))

        client.cluster.scale(len(known))
        eventually(lambda: take(1) and f"({newcomer}) is lost" in caplog.text)
        take(10)


@pytest.mark.parametrize("lie", LIES)
def test_a_worker_that_lies_is_set_aside_until_it_restarts(client, lie, caplog):
    workers = gpucc.dask_workers(client)
    liar = workers[1].address
    settings = {"code": gpucc.Systematic(2), "policy": "uniform", "verify": True, "timeout": PATIENCE}
    with gpucc.Engine(workers, **settings) as engine:
        eventually(lambda: holdings(client)[0] == len(workers))
        client.run(start_lying, lie, 0, workers=[liar])

        def checked():
            job = engine.submit(*pair(0))
            assert_product(job.result(), *pair(0))
            return job.report

        eventually(lambda: checked().verified and f"({liar}) is set aside" in caplog.text)
        assert [w.name for w in engine.stats().workers if w.state == "set aside"] == [liar]
        assert checked().tasks_per_worker[1] == 0
        end(processes(client)[liar])
        eventually(lambda: any(checked().tasks_per_worker[len(workers) :]))


def test_a_slow_link_is_measured_and_lengthens_the_plan(client):
    rate = 4e6  # bytes a second

    def throttle(on, dask_worker):
        import asyncio

        start = dask_worker.extensions["gpucc"].start

        async def slowly(comm, **task):
            await asyncio.sleep(sum(task[x]["array"]["nbytes"] for x in "ab" if "array" in task[x]) / rate)
            return await start(comm, **task)

        dask_worker.handlers["gpucc_start"] = slowly if on else start

    a, b = rng.standard_normal((30, 4000)), rng.standard_normal((4000, 30))
    workers = gpucc.dask_workers(client)
    with gpucc.Engine(workers, code=gpucc.Uncoded((len(workers), 1)), policy="uniform") as engine:
        eventually(lambda: holdings(client)[0] == len(workers))
        client.run(throttle, True)
        try:
            eventually(lambda: engine.matmul(a, b).size and all(w.done for w in engine.stats().workers))
        finally:
            client.run(throttle, False)
        assert all(0 < worker.link_rate < 1.01 * rate for worker in engine.stats().workers)
        assert engine.plan(a, b).delay > b.nbytes / (1.01 * rate)


def test_finished_purged_and_cancelled_jobs_leave_nothing(client):
    a, b = pair(0, 400)
    workers = gpucc.dask_workers(client)
    with gpucc.Engine(workers, code=gpucc.Systematic(3), redundancy=1.5) as engine:
        with frozen(client, workers[0].address):
            jobs = [engine.submit(a, b) for _ in range(4)]
            for job in jobs[1::2]:
                job.cancel()
            for job in jobs[::2]:
                assert_product(job.result(PATIENCE), a, b)
        eventually(lambda: holdings(client) == (len(workers), 0, 0))


def test_a_job_that_timed_out_leaves_nothing(client):
    workers = gpucc.dask_workers(client)
    with gpucc.Engine(workers, code=gpucc.Systematic(2), timeout=0.5) as engine:
        with ExitStack() as stack:
            for worker in workers:
                stack.enter_context(frozen(client, worker.address))
            with pytest.raises(TimeoutError):
                engine.matmul(*pair(0))
        eventually(lambda: holdings(client) == (len(workers), 0, 0))


def test_an_engine_closes_though_every_worker_is_frozen(client):
    workers = gpucc.dask_workers(client)
    with ExitStack() as stack, gpucc.Engine(workers, code=gpucc.Systematic(2)) as engine:
        assert_product(engine.matmul(*pair(0)), *pair(0))
        for worker in workers:
            stack.enter_context(frozen(client, worker.address))
        job = engine.submit(*pair(0))
    with pytest.raises(WorkersLostError, match="no answer"):
        job.result(0)


def test_resident_shards_are_rebuilt_after_every_worker_restarts(client):
    matrix, x = rng.standard_normal((300, 200)), rng.standard_normal((200, 2))
    with gpucc.Engine(gpucc.dask_workers(client), timeout=PATIENCE, patience=PATIENCE) as engine:
        w = engine.resident(matrix)
        assert_product(w @ x, matrix, x)
        assert holdings(client)[1] > 0
        old = processes(client)
        for process in old.values():
            end(process)
        assert_product(w @ x, matrix, x)
        eventually(lambda: len(set(client.nthreads()) - set(old)) == len(old))
        eventually(lambda: holdings(client)[1] > 0)
        w.release()
        eventually(lambda: holdings(client)[1:] == (0, 0))


def test_engines_share_a_client_and_mix_its_workers_with_local_ones(client):
    a, b = pair(1)
    workers = gpucc.dask_workers(client)
    with gpucc.Engine(workers, code=gpucc.MatDot(2)) as whole:
        with gpucc.Engine(
            [*workers[:2], gpucc.Worker("cpu")], code=gpucc.Uncoded(3), policy="uniform", reinforce=False
        ) as mixed:
            jobs = [engine.submit(a, b) for engine in (whole, mixed)]
            for job in jobs:
                assert_product(job.result(PATIENCE), a, b)
            assert all(jobs[1].report.tasks_per_worker)
        assert_product(whole.matmul(a, b), a, b)


def test_jobs_raise_once_the_last_worker_is_gone_for_good():
    with local_cluster(1) as client:
        with gpucc.Engine(gpucc.dask_workers(client), code=gpucc.Polynomial(2), patience=0.2) as engine:
            assert_product(in_time(lambda: engine.matmul(*pair(0)), WorkersLostError), *pair(0))
            client.cluster.scale(0)
            eventually(lambda: not client.nthreads())
            with pytest.raises(WorkersLostError, match=r"(?s)0\.2 s that patience= sets.*lost: "):
                engine.submit(*pair(0)).result(PATIENCE)
        with pytest.raises(SettingError, match="has no workers"):
            gpucc.dask_workers(client)


CLUSTER = """
import sys
from gpucc.workers.dask.local import local_cluster, processes
with local_cluster(1) as client:
    print(client.scheduler.address, *(process.pid for process in processes(client).values()), flush=True)
    sys.stdin.read()
"""


def test_jobs_outlast_a_frozen_scheduler_and_raise_when_it_is_killed():
    with subprocess.Popen(
        [sys.executable, "-c", CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        address, pid = child.stdout.readline().split()
        worker = psutil.Process(int(pid))
        with (
            open_cluster(address) as client,
            gpucc.Engine(gpucc.dask_workers(client), code=gpucc.MatDot(2)) as engine,
        ):
            try:
                psutil.Process(child.pid).suspend()
                assert_product(
                    engine.submit(*pair(0)).result(PATIENCE), *pair(0)
                )  # no data passes through it
                worker.suspend()
                job = engine.submit(*pair(0))
            finally:
                child.kill()
            with pytest.raises(WorkersLostError, match="scheduler is gone"):
                job.result(PATIENCE)
    if sys.platform == "linux":
        eventually(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    else:
        worker.kill()
