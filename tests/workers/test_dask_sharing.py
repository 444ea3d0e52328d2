"""An engine on a cluster that others also use."""

import ctypes
import math
import os
import resource
import sys
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
from distributed import Status

import gpucc
from gpucc.devices import CPU, Buffer
from gpucc.scheduling import views
from gpucc.workers.base import Stripes, TaskTooLarge, Work
from gpucc.workers.dask import demand, pool
from gpucc.workers.dask.local import local_cluster
from tests.workers.clusters import PATIENCE, assert_product, eventually, frozen, holdings, pair
from tests.workers.test_dask_executor import shard, work

LIMIT = 160 << 20


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2, threads_per_worker=1) as client:
        yield client


@pytest.fixture
def client(cluster):
    yield cluster
    eventually(lambda: holdings(cluster) == (0, 0, 0) and not cluster.cluster.scheduler.tasks)


@pytest.fixture(autouse=True)
def brief_linger(monkeypatch):
    monkeypatch.setattr(demand, "LINGER_SECONDS", 0.6)


def engine_on(workers, **options):
    return gpucc.Engine(workers, **{"code": gpucc.Uncoded(2), "patience": PATIENCE} | options)


def members(engine):
    return engine._session.runtime.pool.control().coordinator.members


def states(engine):
    return [worker.state for worker in engine.stats().workers]


def assert_waits_without_patience(engine, job):
    """Once every worker is overdue and known to be busy, no patience is too little."""
    eventually(lambda: set(states(engine)) == {"overdue"} and all(m.status.busy for m in members(engine)))
    control = engine._session.runtime.pool.control()
    control.post(control.coordinator.set_patience, 0)
    assert control.ask(lambda: control.coordinator.scheduler.backlog())  # which lists the open jobs
    assert control.coordinator.scheduler.deadline == math.inf and not job.done()
    control.ask(lambda: control.coordinator.set_patience(PATIENCE))


@contextmanager
def gated(client):
    """The workers answer, but finish no product."""

    def close(dask_worker):
        service = dask_worker.extensions["gpucc"]
        service.gate, multiply = threading.Event(), service.multiply
        service.multiply = lambda *arguments: service.gate.wait() and multiply(*arguments)

    def reopen(dask_worker):
        service = dask_worker.extensions["gpucc"]
        service.gate.set()
        del service.multiply

    client.run(close)
    try:
        yield
    finally:
        client.run(reopen)


@contextmanager
def paused(client, *addresses):
    def change(status, dask_worker):
        dask_worker.status = status

    client.run(change, Status.paused, workers=list(addresses))
    try:
        yield
    finally:
        client.run(change, Status.running, workers=list(addresses))


def in_use(client):
    """The workers that Dask would not retire, nor count as idle."""
    return client.run_on_scheduler(
        lambda dask_scheduler: {
            name for name, worker in dask_scheduler.workers.items() if worker.long_running
        }
    )


def is_idle(client):
    """As ``idle_timeout`` sees it. The first look only notes what has happened since the last."""
    return bool(
        client.run_on_scheduler(lambda dask_scheduler: [dask_scheduler.check_idle() for _ in "12"])[1]
    )


# Dask sees the work


def test_a_cluster_is_not_idle_while_a_product_runs_and_its_threads_stay_free(client):
    with engine_on(gpucc.dask_workers(client)) as engine:
        with gated(client):
            job = engine.submit(*pair(0))
            eventually(lambda: len(in_use(client)) == 2)
            assert not is_idle(client)
            assert not client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.workers_to_close(n=2))
            assert client.submit(sum, [1, 2]).result(PATIENCE) == 3
        assert_product(job.result(), *pair(0))
        eventually(lambda: is_idle(client))


def test_brief_tasks_on_held_shards_keep_their_worker_alone_in_use(client):
    w, x = np.arange(12.0).reshape(1, 4, 3), np.ones((1, 3, 1))
    with closing(gpucc.dask_workers(client)[1]._open()) as executor:
        stripes = Stripes([executor.hold(Buffer(w, CPU)).result(PATIENCE)], False)

        def multiply_and_look():
            assert np.array_equal(
                executor.start(Work(stripes, shard(x), None, 24, 0.0))().product.array, w @ x
            )
            return in_use(client)

        assert eventually(multiply_and_look) == {executor.name}
        eventually(lambda: is_idle(client))


def test_an_adaptive_cluster_grows_from_nothing_for_a_job_and_shrinks_after_it(monkeypatch):
    monkeypatch.setattr(views, "_USUAL_RATE", 1e4)  # so that a small product looks like minutes of work
    with local_cluster(0, threads_per_worker=1) as client:
        adaptive = client.cluster.adapt(minimum=0, maximum=2, interval="50ms")
        with engine_on(gpucc.dask_workers(client)) as engine:
            assert_product(engine.matmul(*pair(0)), *pair(0))
            assert {"status": "up", "n": 2} in [decision for _, decision in adaptive.log]
            eventually(lambda: not client.cluster.workers)


# Busy is not gone


def test_jobs_wait_for_workers_whose_other_tasks_hold_the_gil(client, tmp_path, monkeypatch):
    def hold_the_gil(folder):
        """Until the test closes the pipe."""
        pipe = os.open(f"{folder}/pipe", os.O_RDONLY | os.O_NONBLOCK)
        os.set_blocking(pipe, True)
        libc = ctypes.PyDLL(None)
        libc.mkdir(f"{folder}/{os.getpid()}".encode(), 0o700)
        libc.read(pipe, ctypes.create_string_buffer(1), 1)
        os.close(pipe)

    monkeypatch.setattr(pool, "BUSY_SECONDS", 0.0)
    os.mkfifo(tmp_path / "pipe")
    with engine_on(gpucc.dask_workers(client)) as engine:
        assert_product(engine.matmul(*pair(0)), *pair(0))
        with (tmp_path / "pipe").open("r+b", buffering=0):
            hogs = [
                client.submit(hold_the_gil, str(tmp_path), workers=w, pure=False) for w in client.nthreads()
            ]
            eventually(
                lambda: len(list(tmp_path.iterdir())) == 3 or client.gather([h for h in hogs if h.done()])
            )
            assert len(gpucc.dask_workers(client)) == 2
            job = engine.submit(*pair(1))
            assert_waits_without_patience(engine, job)
        assert_product(job.result(), *pair(1))
        client.gather(hogs)


def test_jobs_wait_for_workers_that_are_on_another_engines_product(client):
    with engine_on(gpucc.dask_workers(client)) as first, engine_on(gpucc.dask_workers(client)) as second:
        assert_product(second.matmul(*pair(0)), *pair(0))
        with gated(client):
            ahead = first.submit(*pair(1))
            eventually(lambda: holdings(client)[2] >= 2)
            behind = second.submit(*pair(2))
            assert_waits_without_patience(second, behind)
        assert_product(ahead.result(), *pair(1))
        assert_product(behind.result(), *pair(2))


def test_a_frozen_worker_with_no_other_work_is_not_excused(client):
    worker = gpucc.dask_workers(client)[0]
    with engine_on([worker], patience=1.0) as engine:
        eventually(lambda: holdings(client)[0])
        with (
            frozen(client, worker.address),
            pytest.raises(gpucc.WorkersLostError, match="1 s that patience="),
        ):
            engine.submit(*pair(0)).result(PATIENCE)


# Paused workers


def test_a_paused_worker_is_sent_nothing_until_it_resumes(client):
    with engine_on(gpucc.dask_workers(client), policy="uniform") as engine:
        with paused(client, members(engine)[0].name):
            eventually(lambda: states(engine) == ["paused", "live"])
            assert_product(engine.matmul(*pair(0)), *pair(0))
            first = engine.stats().workers[0]
            assert (first.done, first.queued) == (0, 0)
            executor = members(engine)[0].executor
            with pytest.raises(MemoryError, match="paused"):
                executor.hold(Buffer(np.ones((1, 2, 2)), CPU)).result(PATIENCE)
            assert executor.free_memory().result(PATIENCE).free == 0
        eventually(lambda: states(engine) == ["live", "live"])
        eventually(lambda: engine.matmul(*pair(1)).any() and engine.stats().workers[0].done)


def test_a_job_waits_while_all_are_paused_and_says_so_if_it_gives_up(client):
    with paused(client, *client.nthreads()):
        with (
            engine_on(gpucc.dask_workers(client), patience=0.1) as hasty,
            pytest.raises(gpucc.WorkersLostError, match="paused: it is short of memory"),
        ):
            hasty.matmul(*pair(0))
        engine = engine_on(gpucc.dask_workers(client), patience=math.inf)
        job = engine.submit(*pair(0))
        eventually(lambda: client.cluster.scheduler.unrunnable)  # which keeps idle_timeout away
        assert holdings(client)[1:] == (0, 0) and not job.done()
    with engine:
        assert_product(job.result(PATIENCE), *pair(0))


# Memory


@pytest.fixture(scope="module")
def small():
    with local_cluster(1, memory_limit=LIMIT, threads_per_worker=1) as client:
        yield client


def peak_bytes(client):
    (peak,) = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss).values()
    return peak * (1 if sys.platform == "darwin" else 1024)


def test_operands_larger_than_a_workers_limit_never_make_it_pause(small, rng):
    a, b = rng.random((140, 76_000)), rng.random((76_000, 140))
    assert a.nbytes + b.nbytes > LIMIT
    expected = a @ b
    for code in "auto", gpucc.Uncoded(2):
        with engine_on(gpucc.dask_workers(small), code=code) as engine:
            np.testing.assert_allclose(engine.matmul(a, b), expected, rtol=1e-12)
            (worker,) = engine.stats().workers  # it was not restarted
            assert worker.done > 1
        assert peak_bytes(small) < 0.8 * LIMIT


def test_a_task_that_would_not_fit_is_refused_before_it_is_sent(small):
    row = np.zeros((1, 1, LIMIT // 16))
    with closing(gpucc.dask_workers(small)[0]._open()) as executor:
        with pytest.raises(TaskTooLarge, match="no room for a task of 160 MiB"):
            executor.start(work(row, row.mT))()
        assert executor.start(work(row[..., :9] + 1, row.mT[:, :9] + 1))().product.array.item() == 9
    assert peak_bytes(small) < 0.8 * LIMIT


def test_kept_blocks_make_way_and_are_sent_again(small):
    rows = [shard(np.broadcast_to(float(i), (1, 1, LIMIT // 200)), shared=True) for i in range(30)]
    ones = shard(np.ones((1, LIMIT // 200, 1)), shared=True)
    with closing(gpucc.dask_workers(small)[0]._open()) as executor:
        for i in *range(30), 1:
            assert executor.start(work(rows[i], ones))().product.array.item() == i * (LIMIT // 200)
    assert peak_bytes(small) < 0.8 * LIMIT


def test_a_worker_that_pauses_gives_up_the_blocks_that_it_kept(small):
    def pause_from(share, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = share

    eventually(lambda: holdings(small) == (0, 0, 0))
    a, b = (shard(x[None], shared=True) for x in pair(0))
    with closing(gpucc.dask_workers(small)[0]._open()) as executor:
        executor.start(work(a, b))()
        assert holdings(small)[1] == 2
        small.run(pause_from, 0.01)
        try:
            eventually(lambda: holdings(small)[1] == 0)
        finally:
            small.run(pause_from, 0.8)
        assert_product(executor.start(work(a, b))().product.array[0], *pair(0))
