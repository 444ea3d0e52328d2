"""Host memory: how much there is, and a pool that spares large buffers their page faults."""

from __future__ import annotations

import math
import weakref
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

_SMALLEST_POOLED = 128 << 10  # below this, malloc reuses memory by itself
_CGROUP = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """Bytes that this process can still take, within its container's limit if it has one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int((_CGROUP / "memory.max").read_text())
        usage = dict(line.split() for line in (_CGROUP / "memory.stat").read_text().splitlines())
        return min(free, limit - int(usage["anon"]))
    except (OSError, ValueError, KeyError):
        return free


class Pool:
    """Arrays whose memory comes back when the last view of them is collected.

    A miss first frees as many idle bytes as it takes, so the pool outgrows its peak use by ``slack`` at
    most. Without that, a stream's several sizes would keep evicting each other. It takes no lock: memory
    comes back from finalizers, which may run in any thread at any time.
    """

    def __init__(self, slack: int = 32 << 20) -> None:
        self._slack = slack
        self._idle: dict[int, deque[NDArray[np.uint8]]] = {}

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        count = math.prod(shape)
        nbytes = count * dtype.itemsize
        if nbytes < _SMALLEST_POOLED:
            return np.empty(shape, dtype)
        idle = self._idle.setdefault(nbytes, deque())
        try:
            block = idle.pop()
        except IndexError:
            self._evict(min(nbytes, self.idle_bytes() - self._slack))
            block = np.empty(nbytes + 64, np.uint8)
        # Through a memoryview, so that views name this array as their base, and not the block.
        array = np.frombuffer(block.data, dtype, count, offset=-block.ctypes.data % 64)
        weakref.finalize(array, self._take_back, nbytes, block).atexit = False
        return array.reshape(shape)

    def idle_bytes(self) -> int:
        return sum(nbytes * len(idle) for nbytes, idle in self._idle.copy().items())

    def clear(self) -> None:
        """Free the idle blocks now, and those in use when they come back."""
        self._idle = {}

    def _take_back(self, nbytes: int, block: NDArray[np.uint8]) -> None:
        if (idle := self._idle.get(nbytes)) is not None:
            idle.append(block)

    def _evict(self, nbytes: int) -> None:
        for size, idle in self._idle.copy().items():
            try:
                while nbytes > 0:
                    idle.popleft()
                    nbytes -= size
            except IndexError:
                continue
