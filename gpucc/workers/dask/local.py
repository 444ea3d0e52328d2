"""A cluster of processes on this machine, and real faults to put into it."""

from __future__ import annotations

import ctypes
import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil
from distributed import Client, LocalCluster

PR_SET_PDEATHSIG = 1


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
    with LocalCluster(**settings | options) as cluster, Client(cluster, set_as_default=False) as client:
        try:
            yield client
        finally:
            for process in processes(client).values():
                with suppress(psutil.NoSuchProcess):
                    process.resume()


def processes(client: Client) -> dict[str, psutil.Process]:
    """The running workers of a ``local_cluster`` by address, to ``suspend``, ``resume`` or ``kill``."""
    found = {}
    for nanny in list(client.cluster.workers.values()):
        address, pid = getattr(nanny, "worker_address", None), getattr(nanny, "pid", None)
        if address and pid:
            with suppress(psutil.NoSuchProcess):
                found[address] = psutil.Process(pid)
    return found


def dask_setup(worker: Any) -> None:
    """Dask's preload hook. A frozen worker cannot notice that its parent was killed, so the kernel must."""
    if sys.platform == "linux" and worker.nanny:
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
