"""Dask workers that have a GPU. They run in this process, where copies are counted, and talk over TCP."""

from contextlib import closing

import numpy as np
import pytest

import gpucc
from gpucc.devices import CPU, Buffer
from gpucc.errors import GpuccError
from gpucc.workers.base import Shard, Work
from gpucc.workers.dask import dask_workers
from gpucc.workers.dask.local import local_cluster
from tests.workers.clusters import eventually, holdings

rng = np.random.default_rng(0)


@pytest.fixture
def client(gpu):
    with local_cluster(2, processes=False) as client:
        yield client
        eventually(lambda: holdings(client) == (0, 0, 0))


def shard(x, shared=False):
    return Shard(Buffer(x, CPU), shared=shared)


def test_a_shared_shard_is_uploaded_to_the_gpu_once(softgpu, client):
    w = rng.integers(-9, 10, (1, 400, 300)).astype(np.float32).mT
    xs = rng.integers(-9, 10, (4, 1, 400, 2)).astype(np.float32)
    with closing(dask_workers(client)[0]._open()) as executor:
        executor.start(Work(shard(xs[0].mT), shard(xs[0]), None, 1e9, 0.0))()
        resident = shard(w, shared=True)
        with softgpu.counting() as counts:
            waiters = [executor.start(Work(resident, shard(x), None, 1e9, 0.0)) for x in xs]
            for x, wait in zip(xs, waiters, strict=True):
                np.testing.assert_array_equal(wait().product.array, w @ x, strict=True)
        assert counts.bytes["to_device"] == w.nbytes + xs.nbytes


def test_a_gpu_in_reduced_precision_is_refused(softgpu, client):
    softgpu.float64_error = 2.0**-24
    x = np.ones((1, 2, 2))
    with closing(dask_workers(client)[0]._open()) as executor, pytest.raises(GpuccError, match="self-check"):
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
