"""Executors and pools on real worker processes, driven by hand."""

import asyncio
import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import numpy as np
import psutil
import pytest
from distributed import Client

from gpucc.benchmark.chaos import cut_connections
from gpucc.devices import CPU, Buffer
from gpucc.errors import GpuccError, SettingError, WorkersLostError
from gpucc.workers.base import Shard, Work
from gpucc.workers.dask import dask_workers, link, pool
from gpucc.workers.dask.local import local_cluster, processes
from tests.workers.clusters import PATIENCE, eventually, frozen, holdings

rng = np.random.default_rng(0)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as client:
        yield client


@pytest.fixture
def client(cluster):
    yield cluster
    eventually(lambda: holdings(cluster) == (0, 0, 0))
    eventually(lambda: not any(thread.name == "gpucc-dask" for thread in threading.enumerate()))


@pytest.fixture
def executor(client):
    with closing(dask_workers(client)[0]._open()) as executor:
        yield executor


class Members:
    def __init__(self):
        self.joined, self.left = [], {}

    def join(self, executor):
        self.joined.append(executor)

    def leave(self, executor, reason):
        self.left[executor] = reason

    def ask_backlog(self, tell):
        tell(0.0)


@contextmanager
def watching(workers):
    members = Members()
    stop = workers._follow(members)
    try:
        yield members
    finally:
        stop()


def shard(x, shared=False):
    return Shard(Buffer(x, CPU), shared=shared)


def work(a, b, flops=1e9):
    a, b = (x if isinstance(x, Shard) else shard(x) for x in (a, b))
    return Work(a, b, None, flops, 0.0)


def whole_numbers(*shape, dtype=np.float64):
    """Their products are exact in any order of summation."""
    return rng.integers(-9, 10, shape).astype(dtype)


def multiplies(executor, n=8):
    a, b = whole_numbers(1, n, n), whole_numbers(1, n, n)
    return np.array_equal(executor.start(work(a, b))().product.array, a @ b)


LAYOUTS = {
    "rows": lambda x: x,
    "columns": lambda x: x.mT.copy().mT,
    "fortran": np.asfortranarray,
    "window": lambda x: np.pad(x, 2)[2:-2, 2:-2, 2:-2],
    "reversed": lambda x: x[::-1, ::-1, ::-1],
    "one matrix broadcast": lambda x: np.broadcast_to(x[0].T.copy().T, x.shape),
    "one row broadcast": lambda x: np.broadcast_to(x[:, :1], x.shape),
}


def test_products_are_dense_and_right_for_every_layout_and_dtype(executor):
    for name, layout in LAYOUTS.items():
        for dtype in (np.float32, np.float64, np.complex64, np.complex128):
            for batch, m, k, n in ((3, 5, 7, 4), (1, 1, 6, 1), (2, 190, 101, 95)):
                unit = 1 + 2j if np.dtype(dtype).kind == "c" else 1
                a = layout(whole_numbers(batch, m, k, dtype=dtype) * unit)
                b = layout(whole_numbers(batch, k, n, dtype=dtype))
                c = executor.start(work(a, b, 2 * batch * m * k * n))().product.array
                assert c.flags.c_contiguous and c.flags.aligned, name
                np.testing.assert_array_equal(c, a @ b, strict=True, err_msg=name)


def test_tasks_in_flight_come_back_to_their_own_waiters(executor):
    pairs = [(whole_numbers(1, n, n), whole_numbers(1, n, n)) for n in (300, 2, 40)]
    waiters = [executor.start(work(a, b, 2 * a.size**1.5)) for a, b in pairs]
    for index in (0, 2):
        np.testing.assert_array_equal(waiters[index]().product.array, np.matmul(*pairs[index]))


@pytest.fixture
def every_byte_timed(monkeypatch):
    monkeypatch.setattr("gpucc.workers.dask.executor.LEAST_TIMED_BYTES", 0)


def test_small_tasks_do_not_pass_for_a_slow_link(executor):
    small, large = (
        executor.start(work(x, x))() for x in (whole_numbers(1, 8, 8), whole_numbers(1, 200, 200))
    )
    assert (small.link_bytes, large.link_bytes) == (0, 3 * 8 * 200**2)


def test_a_shared_shard_is_sent_once_and_kept_until_collected(client, executor, every_byte_timed):
    w, x = whole_numbers(1, 200, 100), whole_numbers(1, 100, 1)
    resident = shard(w, shared=True)
    first, second = [wait() for wait in [executor.start(work(resident, x)) for _ in range(2)]]
    np.testing.assert_array_equal(second.product.array, w @ x)
    assert second.link_bytes == x.nbytes + (w @ x).nbytes
    assert first.link_bytes == second.link_bytes + w.nbytes
    assert first.link_seconds > 0 and first.seconds > 0
    assert executor in resident.copies
    assert holdings(client) == (1, 1, 0)
    del resident
    eventually(lambda: holdings(client) == (1, 0, 0))


def test_an_idle_worker_gives_its_cached_buffers_back(client, executor):
    def cached(seconds):
        from gpucc.devices import CPU
        from gpucc.workers.dask import service

        service.CACHE_SECONDS = seconds
        return CPU.pool.idle_bytes()

    assert client.run(cached, PATIENCE)
    assert multiplies(executor, 300)
    eventually(lambda: client.run(cached, PATIENCE)[executor.name] >= 8 * 300**2)
    eventually(lambda: client.run(cached, 0)[executor.name] == 0)
    assert multiplies(executor, 300)


def test_a_broadcast_matrix_travels_once(executor, every_byte_timed):
    x = np.broadcast_to(whole_numbers(20, 20), (5, 20, 20))
    outcome = executor.start(work(x, x))()
    np.testing.assert_array_equal(outcome.product.array, x @ x)
    assert outcome.link_bytes == 2 * x[0].nbytes + (x @ x).nbytes


def test_a_shard_that_cannot_be_made_does_not_spoil_its_partner(executor):
    class Unmade(Shard):
        def buffer(self):
            raise MemoryError

    x = whole_numbers(1, 4, 4)
    partner = shard(x, shared=True)
    with pytest.raises(MemoryError):
        executor.start(work(partner, Unmade(None)))
    np.testing.assert_array_equal(executor.start(work(partner, x))().product.array, x @ x)


def test_a_product_too_large_for_the_worker_spares_it(executor):
    huge = np.broadcast_to(np.ones((1000, 1)), (2**30, 1000, 1))
    with pytest.raises(MemoryError, match=executor.name):
        executor.start(work(huge, huge.mT))()
    assert multiplies(executor)


def test_an_error_on_the_worker_names_it(executor):
    with pytest.raises(GpuccError, match=executor.name):
        executor.start(work(np.ones((1, 2, 3)), np.ones((1, 2, 3))))()


def test_a_frozen_worker_blocks_nobody_and_resumes(client):
    workers = dask_workers(client)
    big = whole_numbers(1, 2, 2**20)  # more than the sockets hold
    with watching(workers) as members:
        stalled, healthy = members.joined
        assert multiplies(stalled)
        with frozen(client, stalled.name):
            wait = stalled.start(work(big, big.mT))
            assert multiplies(healthy, 400)
            assert len(client.nthreads()) == 2
            with watching(dask_workers(client)) as others:
                assert multiplies(others.joined[1])
        np.testing.assert_array_equal(wait().product.array, big @ big.mT)
        assert not members.left


def test_closing_wakes_a_waiter_and_leaves_nothing_on_a_frozen_worker(client, executor):
    kept, big = shard(whole_numbers(1, 2, 2), shared=True), whole_numbers(1, 2, 2**20)
    executor.start(work(kept, kept))()
    with frozen(client, executor.name):
        wait = executor.start(work(kept, big))
        threading.Timer(0.1, executor.close).start()
        with pytest.raises(WorkersLostError):
            wait()
    eventually(lambda: holdings(client) == (0, 0, 0))


def test_a_worker_whose_connection_broke_joins_again(client):
    with watching(dask_workers(client)) as members:
        first = members.joined[0]
        assert multiplies(first)
        client.run(cut_connections, workers=[first.name])
        eventually(lambda: len(members.joined) == 3)
        assert list(members.left) == [first]
        assert members.joined[2].name == first.name and multiplies(members.joined[2])


def test_a_worker_that_the_engine_retired_stays_out(client):
    with watching(dask_workers(client)) as members:
        assert all(multiplies(executor) for executor in members.joined)
        members.joined[0].close()
        eventually(lambda: holdings(client)[0] == 1)
        threading.Event().wait(3 * pool.POLL_SECONDS)
        assert len(members.joined) == 2 and not members.left


def test_closing_the_client_dismisses_its_workers(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        workers = dask_workers(other)
        members = Members()
        workers._follow(members)
    eventually(lambda: len(members.left) == 2)
    assert set(members.left.values()) == {"the Dask client has closed"}
    with pytest.raises(SettingError, match="closed"):
        dask_workers(other)


CLIENT = """
import os, sys, numpy, distributed, gpucc
engine = gpucc.Engine(gpucc.dask_workers(distributed.Client(sys.argv[1])), code=gpucc.Systematic(2))
w = engine.resident(numpy.eye(64))
w @ numpy.ones(64)
print("ready", flush=True)
sys.stdin.readline()
assert (engine.matmul(numpy.eye(900), numpy.eye(900)) == numpy.eye(900)).mean() > 0.5
"""


@pytest.mark.parametrize("end", ["killed", "exits beside a frozen worker"])
def test_a_client_that_never_closes_its_engine_leaves_nothing(client, end):
    command = [sys.executable, "-c", CLIENT, client.scheduler.address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            assert holdings(client)[1] > 0
            if end != "killed":
                with frozen(client, min(processes(client))):
                    child.communicate("\n", timeout=PATIENCE)
                assert child.returncode == 0
        finally:
            child.kill()
    eventually(lambda: holdings(client) == (0, 0, 0))


def test_a_worker_with_another_version_is_refused(client, monkeypatch):
    workers = dask_workers(client)
    monkeypatch.setattr(link, "__version__", "99.0")
    with pytest.raises(SettingError, match=r"tcp://127.0.0.1:\d+ has gpucc .* the client has 99.0; install"):
        dask_workers(client)
    with watching(workers) as members:
        eventually(lambda: len(members.left) == 2)
    assert all("99.0" in reason for reason in members.left.values())


def test_a_latecomer_with_another_version_is_logged_and_left_out(client, monkeypatch, caplog):
    with watching(dask_workers(client)) as members:
        first, second = members.joined
        assert multiplies(first) and multiplies(second)
        monkeypatch.setattr(link, "__version__", "99.0")
        client.run(cut_connections, workers=[first.name])
        eventually(lambda: f"{first.name} has gpucc" in caplog.text)
        assert len(members.joined) == 2 and multiplies(second)


def test_a_worker_without_gpucc_is_refused(client):
    def hide(dask_worker):
        import sys

        dask_worker.hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if "gpucc" in name}
        sys.modules["gpucc"] = None

    def restore(dask_worker):
        import sys

        sys.modules.update(dask_worker.hidden)

    client.run(hide)
    try:
        with pytest.raises(SettingError, match=r"cannot import gpucc .* install gpucc"):
            dask_workers(client)
    finally:
        client.run(restore)


def test_anything_but_a_blocking_client_is_refused(client):
    for wrong in (None, client.scheduler.address, client.cluster):
        with pytest.raises(SettingError, match=r"needs a distributed\.Client"):
            dask_workers(wrong)

    async def main():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as other:
            with pytest.raises(SettingError, match="to_thread"):
                dask_workers(other)
            return len(await asyncio.to_thread(dask_workers, other))

    assert asyncio.run(main()) == 2


def test_a_local_cluster_listens_on_loopback_alone(client):
    everyone = [psutil.Process(), *processes(client).values()]
    connections = getattr(psutil.Process, "net_connections", None) or psutil.Process.connections  # before 6
    hosts = {c.laddr.ip for each in everyone for c in connections(each) if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
