"""How much a Dask worker can hold. Dask cannot spill shards, so it would pause the worker or kill it."""

from __future__ import annotations

import os
import socket
from typing import NamedTuple

import psutil

from gpucc.devices import CPU, Device
from gpucc.workers.base import FreeMemory

# Shares of a worker's memory limit. By default Dask spills from 0.7, pauses at 0.8 and kills at 0.95.
_PLANNED, _MOST = 0.7, 0.76  # guessed
_OF_FREE = 0.8  # guessed: of the host's or the GPU's free memory; products need the rest
_TASKS = 3  # guessed: a worker holds two tasks, and as much again in blocks that later tasks will use
_NEGLIGIBLE = 1 / 256  # guessed: of its limit


class Allowance(NamedTuple):
    """What a worker with a memory limit lets an engine send."""

    task: int  # the most bytes that a task should take
    unasked: int  # a task that takes no more than this needs no admission


def spare_bytes(limit: int) -> int:
    """How much this process may grow before it is too near its ``limit``. It is negative from there on."""
    return int(_MOST * limit) - psutil.Process().memory_info().rss


def allowance(limit: int, reusable: int) -> Allowance:
    """``reusable`` counts the bytes now in use that the engine would give up for new tasks."""
    negligible = int(_NEGLIGIBLE * limit)
    return Allowance(max((spare_bytes(limit) + reusable) // _TASKS, negligible, 1), negligible)


def free_on(device: Device, limit: int | None, *, leniently: bool = False) -> FreeMemory:
    """The free memory of this process, which Dask holds to ``limit``.

    A shard that was planned for is admitted ``leniently``, since it brings buffers of its own for a moment.
    """
    free, host = int(_OF_FREE * device.available_memory()), socket.gethostname()
    if device is not CPU:
        return FreeMemory(free, f"{host} {device.name} of {os.environ.get('CUDA_VISIBLE_DEVICES', 'all')}")
    if limit:
        own = int((_MOST if leniently else _PLANNED) * limit) - psutil.Process().memory_info().rss
        if own < free:
            return FreeMemory(max(own, 0), f"{host} process {os.getpid()}")
    return FreeMemory(free, host)
