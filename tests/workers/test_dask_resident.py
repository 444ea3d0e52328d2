"""Resident matrices on real worker processes."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import gpucc
from gpucc.benchmark.chaos import start_lying
from gpucc.benchmark.resident import link
from gpucc.benchmark.rows import BenchSettings
from gpucc.workers.dask.local import local_cluster, processes
from tests.workers.clusters import assert_product, eventually, frozen, holdings


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(3, memory_limit="600MB") as client:
        yield client


@pytest.fixture
def client(cluster):
    eventually(lambda: len(running := set(processes(cluster))) == 3 and running == set(cluster.nthreads()))
    return cluster


def test_each_workers_own_limit_refuses_a_matrix_before_anything_is_sent(client):
    huge = np.broadcast_to(np.arange(20_000) / 3, (20_000, 20_000))
    with gpucc.Engine(gpucc.dask_workers(client)) as engine:
        with pytest.raises(gpucc.CapacityError, match=r"2\.98 GiB.*3 workers have room for.*add workers"):
            engine.resident(huge, copy=False)
        assert holdings(client)[1] == sum(worker.bytes_sent for worker in engine.stats().workers) == 0


def test_both_directions_share_shards_and_outlast_a_frozen_process(client, rng):
    a, x = rng.standard_normal((2, 96, 96))
    with gpucc.Engine(gpucc.dask_workers(client)) as engine, engine.resident(a) as w:
        with frozen(client, min(processes(client))):
            assert_product(w @ x, a, x)
            assert_product(x @ w, x, a)
        assert holdings(client)[1] >= 36
        w.release()
        eventually(lambda: holdings(client)[1] == 0)


def test_a_lying_process_is_named(client, rng):
    a, x = rng.standard_normal((2, 96, 96))
    with gpucc.Engine(gpucc.dask_workers(client), verify=True) as engine, engine.resident(a) as w:
        liar, process = min(processes(client).items())
        client.run(start_lying, "wrong entry", 0, workers=[liar])

        def caught():
            assert_product(w.T @ x, a.T, x)
            return [worker.name for worker in engine.stats().workers if worker.state == "set aside"]

        assert eventually(caught) == [liar]
    process.kill()
    eventually(lambda: not process.is_running())


@pytest.mark.parametrize("solver", ["CG", "LSQR"])
def test_the_examples_solvers_converge_while_workers_are_killed(client, solver, tmp_path):
    example = runpy.run_path(Path(__file__).parents[2] / "docs" / "examples" / "solvers.py")
    a, b = example["system"](150)
    with gpucc.Engine(gpucc.dask_workers(client)) as engine, engine.resident(a) as w:
        x, seconds = example["solve"](solver, w, b, client)
        eventually(lambda: "lost" in [worker.state for worker in engine.stats().workers])
    np.testing.assert_allclose(x, np.linalg.solve(a, b), atol=1e-3 if solver == "LSQR" else 1e-9)
    assert len(seconds) > example["KILLS"][0]


def test_the_link_scenario_says_so_where_it_cannot_run(monkeypatch):
    monkeypatch.setattr(link, "slow_link", lambda: None)
    (row,) = link.link(BenchSettings())
    assert "no network namespace" in row.note


def test_the_link_scenario_compares_equal_storage(monkeypatch):
    monkeypatch.setattr(link, "_dask_array", lambda client, a: a.dot)  # whose import takes the workers long
    rows = [link.Row.from_json(fields) for fields in link._rows(quick=True)]
    storage = {row.peer_name: row.peer for row in rows if row.case == "storage"}
    assert storage[link.RIVAL] == pytest.approx(5 / 3, rel=0.1)
    assert storage["full replication"] == pytest.approx(3, rel=0.1)
    assert max(row.error or 0 for row in rows) < 1e-12
