"""What the Dask tests share."""

import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil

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

    def count(dask_worker):
        service = dask_worker.extensions.get("gpucc")
        sessions = list(service.sessions.values()) if service else []
        return len(sessions), sum(len(s.shards) for s in sessions), sum(len(s.tasks) for s in sessions)

    return tuple(np.sum(list(client.run(count).values()), axis=0).tolist())


@contextmanager
def frozen(client, address):
    process = processes(client)[address]
    process.suspend()
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            process.resume()
