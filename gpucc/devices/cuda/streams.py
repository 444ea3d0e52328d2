"""Ordering and lifetime on CUDA streams.

Work that others depend on is queued in a ``Step``, under two rules.

1. Its stream first waits for the mark of every buffer that it touches.
2. Whatever it touches stays referenced until the host has seen its own mark passed. CuPy hands a freed
   block straight back to the stream that allocated it, whichever other streams still use it.
"""

from __future__ import annotations

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Buffer
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.flight import PATIENCE, EventRing, Mark
from gpucc.devices.cuda.launches import THREADS

URGENT = -1  # a stream priority: lower numbers go first, and 0 is the default
_MARKS = 16  # guessed: a job leaves no more unfinished on one stream
_BYTE = np.dtype(np.uint8)
_array, _device, _ready = attrgetter("array"), attrgetter("device"), attrgetter("ready")


class Queue:
    """A non-blocking stream. Threads need no lock to share it: each step's mark follows that step's work."""

    def __init__(self, device: CudaContext, stream: Any = None, *, priority: int = 0) -> None:
        self.device, self._priority = device, priority
        self._opening = threading.RLock()
        if stream:
            self.stream, self.events = stream, ring_of_marks(device, stream)

    def __getattr__(self, name: str) -> Any:
        """Its ``stream`` and ``events`` are made on first use."""
        if name not in ("stream", "events"):
            raise AttributeError(name)
        with self._opening, self.device.activate():
            if not self.is_open:
                stream = self.device.xp.cuda.Stream(non_blocking=True, priority=self._priority)
                self.events, self.stream = ring_of_marks(self.device, stream), stream
        return vars(self)[name]

    @property
    def is_open(self) -> bool:
        return "stream" in vars(self)


class CallersQueue:
    """Whichever stream is current."""

    stream = None

    def __init__(self, device: CudaContext) -> None:
        self.device, self.events = device, ring_of_marks(device, None)

    def mark(self) -> Mark | None:
        """After all that is queued on it; None if that is done."""
        if (stream := self.device.xp.cuda.get_current_stream()).done:
            return None
        if not self.events:
            self.device.in_flight.release_finished()
        self.device.in_flight.hold(stream, mark := Mark(self.events))
        return mark


def ring_of_marks(device: CudaContext, stream: Any) -> EventRing:
    """Without ``block``, waiting for an event would spin."""
    return EventRing(device.xp.cuda, _MARKS, stream, block=True, disable_timing=True)


class CurrentStream:
    """A ``Launcher`` for work that stays on this thread's current stream, and so needs neither rule."""

    address: Any = staticmethod(attrgetter("data.ptr"))

    def __init__(self, device: CudaContext) -> None:
        self.device = device
        self.references: list[Any] = []

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        try:
            array = self.device.xp.ndarray(shape, dtype)
        except MemoryError:
            if not self.device.drain():  # steps in flight may be all that holds the memory
                raise
            array = self.device.xp.ndarray(shape, dtype)
        self.references.append(array)
        return array

    def launch(self, dtype: np.dtype[Any], name: str, blocks: int, *arguments: Any) -> None:
        self.device.kernels(dtype)[name]((blocks,), (THREADS,), arguments)


class Step(CurrentStream):
    """One operation that touches ``buffers``, which only a copy between ``peers`` may find on another GPU.

    Its stream is current inside the ``with`` block. Its mark, ``done``, is recorded on leaving, even by an
    error.
    """

    def __init__(
        self, queue: Queue | CallersQueue, label: str, *buffers: Buffer, peers: bool = False
    ) -> None:
        self.device, self.references = queue.device, list(map(_array, buffers))
        self._queue, self._buffers, self._activation = queue, buffers, queue.device.activate(label)
        # A kernel given another device's address would ruin the process's CUDA context.
        if not peers and (strangers := set(map(_device, buffers)) - {self.device}):
            raise ValueError(f"{label} on {self.device.name} was given a buffer of {strangers.pop().name}")

    def __enter__(self) -> Self:
        queue = self._queue
        self._activation.__enter__()
        try:
            # ``with stream`` would forget, on leaving, a stream that the caller chose with ``use``.
            self._previous = self.device.xp.cuda.get_current_stream()
            self.stream = queue.stream or self._previous
            if not queue.events:
                self.device.in_flight.release_finished()
            self.done = Mark(queue.events, PATIENCE) if queue.stream else Mark(queue.events)
            if awaited := set(map(_ready, self._buffers)) - {None}:
                self.after(awaited)
            self._buffers = ()
            self.stream.use()
        except BaseException as error:
            self._activation.__exit__(None, error)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            self._previous.use()
            self.done.references, self.references = self.references, []
            self.device.in_flight.hold(self.stream, self.done)
        except RuntimeError as failure:
            error = failure
            raise
        finally:
            self._activation.__exit__(None, error)
            del error  # whose traceback holds this frame

    def after(self, marks: Collection[Mark]) -> None:
        """Order this step after those that write its buffers."""
        self.done.awaited = marks
        for mark in marks:
            if (event := mark.event) is not None:
                self.stream.wait_event(event)

    def pinned(self, nbytes: int) -> tuple[NDArray[np.uint8], int]:
        """Page-locked memory, and its address. An asynchronous copy does not keep it alive; the step does."""
        memory = self.device.xp.cuda.alloc_pinned_memory(nbytes)
        self.references.append(array := np.frombuffer(memory, _BYTE, nbytes))
        return array, memory.ptr

    def tables(self, *tables: Array | None) -> list[Any]:
        """Send small host arrays in one copy."""
        starts, size = {}, 0
        for number, table in enumerate(tables):
            if isinstance(table, np.ndarray):
                starts[number] = table, size
                size += -(-table.nbytes // 16) * 16
        (staging, address), memory = self.pinned(size), self.empty((size,), _BYTE).data
        arguments = list(tables)
        for number, (table, start) in starts.items():
            np.ndarray(table.shape, table.dtype, staging, start)[...] = table
            arguments[number] = memory + start
        memory.copy_from_host_async(address, size, self.stream)
        return arguments


@contextmanager
def made_current(xp: Any, stream: Any) -> Iterator[None]:
    """Like ``with stream``, which on leaving would forget a stream that the caller chose with ``use``."""
    previous = xp.cuda.get_current_stream()
    try:
        stream.use()
        yield
    finally:
        previous.use()
