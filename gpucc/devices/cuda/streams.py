"""Ordering and lifetime on CUDA streams.

Work that others depend on is queued in a ``StreamStep``, under two rules.

1. Its stream first waits for the event of every buffer that it touches.
2. Whatever it touches stays referenced until the host has seen its own event complete. CuPy hands a freed
   block straight back to the stream that allocated it, whichever other streams still use it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Buffer
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.launches import THREADS

URGENT = -1  # a stream priority: lower numbers go first, and 0 is the default


class CurrentStream:
    """A ``Launcher`` for work that stays on this thread's current stream, and so needs neither rule."""

    def __init__(self, device: CudaContext) -> None:
        self.device = device

    def address(self, array: Array) -> int:
        return array.data.ptr

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        try:
            return self.device.xp.empty(shape, dtype)
        except MemoryError:
            # Steps in flight may be all that holds the memory.
            self.device.in_flight.drain()
            return self.device.xp.empty(shape, dtype)

    def launch(self, dtype: np.dtype[Any], name: str, blocks: int, *arguments: Any) -> None:
        self.device.kernels(dtype)[name]((blocks,), (THREADS,), arguments)


class StreamStep(CurrentStream):
    """One operation on one stream, which is current while it is queued."""

    def __init__(self, device: CudaContext, stream: Any) -> None:
        super().__init__(device)
        self.stream = stream
        # Without block=True, waiting for the event would spin.
        self.done = device.xp.cuda.Event(block=True, disable_timing=True)
        self.done.stream = stream  # a green context must outlast its work and its events
        self.references: list[Any] = []

    def after(self, buffers: Iterable[Buffer]) -> None:
        """Order this step after the writers of ``buffers``."""
        for event in {id(event): event for buffer in buffers if (event := buffer.ready) is not None}.values():
            self.stream.wait_event(event)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        array = super().empty(shape, dtype)
        self.references.append(array)
        return array

    def pinned(self, nbytes: int) -> NDArray[np.uint8]:
        """Page-locked memory from CuPy's pool. An asynchronous copy does not keep it alive; the step does."""
        memory = np.frombuffer(self.device.xp.cuda.alloc_pinned_memory(nbytes), np.uint8, nbytes)
        self.references.append(memory)
        return memory

    def tables(self, *tables: Array | None) -> list[Any]:
        """Send small host arrays in one copy."""
        starts, size = {}, 0
        for number, table in enumerate(tables):
            if isinstance(table, np.ndarray):
                starts[number] = table, size
                size += -(-table.nbytes // 16) * 16
        staging, memory = self.pinned(size), self.empty((size,), np.dtype(np.uint8)).data
        arguments = list(tables)
        for number, (table, start) in starts.items():
            np.ndarray(table.shape, table.dtype, staging, start)[...] = table
            arguments[number] = memory + start
        memory.copy_from_host_async(staging.ctypes.data, size, self.stream)
        return arguments


class Queue:
    """A non-blocking stream. Threads need no lock to share it: each step's event follows that step's work."""

    def __init__(self, device: CudaContext, stream: Any = None, *, priority: int = 0) -> None:
        self.device = device
        with device.guarded():
            self.stream = stream or device.xp.cuda.Stream(non_blocking=True, priority=priority)

    @contextmanager
    def step(self, label: str, *buffers: Buffer) -> Iterator[StreamStep]:
        """Queue work that touches ``buffers``. Its ``done`` is recorded on leaving, even by an error."""
        device = self.device
        with device.guarded(), made_current(device.xp, self.stream):
            device.in_flight.release_finished()
            step = StreamStep(device, self.stream)
            step.references += [buffer.array for buffer in buffers]
            step.after(buffers)
            try:
                with device.stage(label):
                    yield step
            finally:
                step.done.record(self.stream)
                device.in_flight.hold(self.stream, step.done, step.references)
                step.references = []


@contextmanager
def made_current(xp: Any, stream: Any) -> Iterator[None]:
    """Like ``with stream``, which on leaving would forget a stream that the caller chose with ``use``."""
    previous = xp.cuda.get_current_stream()
    try:
        stream.use()
        yield
    finally:
        previous.use()
