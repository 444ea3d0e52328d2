"""Dask workers that have a GPU. They run in this process, where the stand-in is, and talk over TCP."""

from contextlib import closing

import numpy as np
import pytest

import gpucc
from gpucc.devices import CPU, Buffer, get_device
from gpucc.errors import GpuccError
from gpucc.workers.base import Shard, Work
from gpucc.workers.dask import dask_workers
from gpucc.workers.dask.local import local_cluster
from tests.standin import installed
from tests.workers.clusters import eventually, holdings

rng = np.random.default_rng(0)


@pytest.fixture
def gpu():
    with installed(seed=0) as machine:
        yield machine


@pytest.fixture
def client(gpu):
    with local_cluster(2, processes=False) as client:
        yield client
        eventually(lambda: holdings(client) == (0, 0, 0))


def shard(x, shared=False):
    return Shard(lambda: Buffer(x, CPU), shared=shared)


def test_a_shared_shard_is_uploaded_to_the_gpu_once(gpu, client):
    w = rng.integers(-9, 10, (1, 400, 300)).astype(np.float32).mT
    xs = rng.integers(-9, 10, (4, 1, 400, 2)).astype(np.float32)
    with closing(dask_workers(client)[0]._open()) as executor:
        executor.start(Work(shard(xs[0].mT), shard(xs[0]), None, 1e9, 0.0))()
        before = gpu.bytes["to_device"]
        resident = shard(w, shared=True)
        waiters = [executor.start(Work(resident, shard(x), None, 1e9, 0.0)) for x in xs]
        for x, wait in zip(xs, waiters, strict=True):
            np.testing.assert_array_equal(wait().product.array, w @ x, strict=True)
        assert gpu.bytes["to_device"] - before == w.nbytes + xs.nbytes


def test_a_gpu_in_reduced_precision_is_refused(client, monkeypatch):
    x = np.ones((1, 2, 2), np.float32)
    with closing(dask_workers(client)[0]._open()) as executor:
        monkeypatch.setattr(get_device("cuda:0"), "unit_roundoff", lambda dtype: 2.0**-11)
        with pytest.raises(GpuccError, match="unset CUPY_TF32"):
            executor.start(Work(shard(x), shard(x), None, 1.0, 0.0))()


@pytest.mark.parametrize("code", [gpucc.PolyDot(2, 2), gpucc.Systematic(2)], ids=str)
def test_host_and_device_operands_are_multiplied_on_the_workers_gpus(client, code):
    import cupy

    a, b = rng.standard_normal((2, 61, 61))
    with gpucc.Engine(dask_workers(client), code=code) as engine:
        on_host = engine.matmul(a, b.T)
        on_device = engine.matmul(cupy.asarray(a), cupy.asarray(b).T)
    for c in (on_host, on_device.get()):
        assert np.linalg.norm(c - a @ b.T) <= 1e-12 * np.linalg.norm(c)
