"""What the Dask tests share."""

import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from gpucc.benchmark import chaos
from gpucc.workers.dask.local import processes

PATIENCE = 60  # seconds; only a fault uses it up


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def holdings(client):
    """The numbers of sessions, shards and tasks on all the workers."""
    return tuple(np.sum(list(client.run(chaos.holdings).values()), axis=0).tolist())


def pair(seed, n=96):
    return np.random.default_rng(seed).standard_normal((2, n, n))


def assert_product(c, a, b):
    assert np.linalg.norm(c - a @ b) <= 1e-12 * np.linalg.norm(a @ b)


@contextmanager
def frozen(client, address):
    process = processes(client)[address]
    process.suspend()
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            process.resume()
