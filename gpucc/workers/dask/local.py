"""A cluster of processes on this machine, and real faults to put into it."""

from __future__ import annotations

import ctypes
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import forkserver
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster

from gpucc.workers.dask import internals

PR_SET_PDEATHSIG = 1

CONFIG = {
    "distributed.worker.profile.enabled": False,  # it samples for a dashboard that is not there
    "distributed.deploy.lost-worker-timeout": "10 minutes",  # a restart may be slow on a busy machine
    # Workers forked from one fresh interpreter share its imports, which are most of a worker's start.
    "distributed.worker.multiprocessing-method": "forkserver" if sys.platform == "linux" else "spawn",
}


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Client]:
    """Start worker processes that listen on 127.0.0.1 alone, and stop them afterwards, even if frozen."""
    settings = {
        "n_workers": workers,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",  # the scheduler serves HTTP even without a dashboard
        "scheduler_kwargs": {"dashboard": False},
        "memory_limit": 0,  # Dask cannot spill shards, so a fixed share would only kill workers early
        "silence_logs": logging.CRITICAL,
        "preload": [__name__],
    }
    with _keeping_environment(), dask.config.set(CONFIG):
        internals.preload_in_fork_server([__name__, "gpucc.workers.dask.service"])
        with LocalCluster(**settings | options) as cluster, Client(cluster, set_as_default=False) as client:
            try:
                yield client
            finally:
                for process in processes(client).values():
                    with suppress(psutil.NoSuchProcess):
                        process.resume()


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """A nanny sets its worker's variables here, which would leave later children with one BLAS thread."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)


def processes(client: Client) -> dict[str, psutil.Process]:
    """The running workers of a ``local_cluster`` by address, to ``suspend``, ``resume`` or ``kill``."""
    found = {}
    for address, pid in internals.worker_pids(client):
        with suppress(psutil.NoSuchProcess):
            found[address] = psutil.Process(pid)
    return found


def dask_setup(worker: Any) -> None:
    """Dask's preload hook. A frozen worker cannot notice that its parent was killed, so the kernel must."""
    if sys.platform == "linux" and internals.has_nanny(worker):
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
        # Its parent is the fork server, which outlives the cluster's process while anyone holds this pipe.
        server: Any = forkserver._forkserver
        if getattr(server, "_forkserver_alive_fd", None) is not None:
            os.close(server._forkserver_alive_fd)
            server._forkserver_alive_fd = None
