"""The engine's record of the shards that one worker holds."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Collection
from typing import Any
from weakref import WeakKeyDictionary

from gpucc.devices import Buffer
from gpucc.workers.base import Shard
from gpucc.workers.dask.arrays import Message


class RemoteCopy:
    """A shard that a worker holds, or is about to be sent. Collecting this has it dropped there."""

    __slots__ = ("_dropped", "itemsize", "key", "nbytes", "shape", "unsent")

    def __init__(self, key: int | None, dropped: deque[int], array: Message, source: Buffer) -> None:
        self.key = key  # None if it serves one task
        self._dropped = dropped
        # The buffer may not be reused before the array has arrived.
        self.unsent: tuple[Message, Buffer] | None = array, source
        self.shape: tuple[int, ...] = source.array.shape
        self.itemsize: int = source.array.dtype.itemsize
        self.nbytes: int = array["nbytes"]

    def describe(self) -> Message:
        return {"key": self.key} if self.unsent is None else {"key": self.key, "array": self.unsent[0]}

    def __del__(self) -> None:
        if self.key is not None:
            self._dropped.append(self.key)  # takes no lock, so it is safe wherever the collector runs


class RecentShards:
    """The shards that a worker keeps for later tasks, least recently used first. They can be sent again."""

    def __init__(self) -> None:
        self._sizes: WeakKeyDictionary[Shard, int] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def add(self, shard: Shard, nbytes: int) -> None:
        with self._lock:
            self._sizes[shard] = nbytes

    def trim(self, holder: Any, most: int, needed: Collection[Shard] = ()) -> None:
        """Forget the oldest of ``holder``'s copies until they take ``most`` bytes, except the ``needed``."""
        with self._lock:
            for shard in needed:
                if shard in self._sizes:
                    self._sizes[shard] = self._sizes.pop(shard)
            sizes = list(self._sizes.items())
            excess = sum(nbytes for _, nbytes in sizes) - most
            for shard, nbytes in sizes:
                if excess > 0 and shard not in needed:
                    del self._sizes[shard], shard.copies[holder]
                    excess -= nbytes
