"""Copies between the host and a GPU, through a bounded amount of pinned memory, and between GPUs."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Buffer
from gpucc.devices.cuda.launches import dense_copy, flip, runs_down
from gpucc.devices.cuda.streams import Queue, Step

CHUNK_BYTES = 16 << 20  # guessed: a power of two, as CuPy's pinned pool rounds up to one
_CHUNKS_IN_FLIGHT = 2  # guessed: the host fills or empties one while the other crosses the bus


def upload(queue: Queue, source: NDArray[Any]) -> Buffer:
    """Start copying a host array to the queue's device. The source has been read when this returns."""
    core = _core(source)
    with Step(queue, "upload") as step:
        target = step.empty(core.shape, core.dtype)
    sent: deque[Any] = deque()
    offset = 0
    for chunk in _chunks(core):
        if len(sent) == _CHUNKS_IN_FLIGHT:
            queue.device.wait_for(sent.popleft())
        with Step(queue, "upload", Buffer(target, queue.device)) as step:
            staging, address = step.pinned(chunk.nbytes)
            np.ndarray(chunk.shape, chunk.dtype, staging)[...] = chunk
            (target.data + offset).copy_from_host_async(address, chunk.nbytes, queue.stream)
        sent.append(step.done)
        offset += chunk.nbytes
    return Buffer(_like(source, target, queue.device.xp), queue.device, step.done)


def download(queue: Queue, source: Buffer, into: NDArray[Any] | None = None) -> NDArray[Any]:
    """A finished host copy of a buffer of the queue's device: a new array, or a window of one."""
    # The queue is shared, so an unfinished source must not hold it up.
    queue.device.wait_for(source.ready)
    dense = _dense_core(queue, source)
    target = np.empty(dense.array.shape, dense.array.dtype) if into is None else into
    if into is not None and runs_down(source.array):
        target = flip(into)
    if (target.shape, target.dtype) != (dense.array.shape, dense.array.dtype):
        raise ValueError(
            f"cannot copy {dense.array.dtype} {dense.array.shape} to {target.dtype} {target.shape}"
        )
    sent: deque[tuple[Any, NDArray[np.uint8], NDArray[Any]]] = deque()

    def receive() -> None:
        event, staging, chunk = sent.popleft()
        queue.device.wait_for(event)
        chunk[...] = np.ndarray(chunk.shape, chunk.dtype, staging)

    offset = 0
    for chunk in _chunks(target):
        if len(sent) == _CHUNKS_IN_FLIGHT:
            receive()
        with Step(queue, "download", dense) as step:
            staging, address = step.pinned(chunk.nbytes)
            (dense.array.data + offset).copy_to_host_async(address, chunk.nbytes, queue.stream)
        sent.append((step.done, staging, chunk))
        offset += chunk.nbytes
    while sent:
        receive()
    return _like(source.array, target, np)


def start_download(step: Step, dense: Array) -> Callable[[], NDArray[Any]]:
    """End a step by copying a row-major array of any shape to the host. The function waits for that copy."""
    device, done, shape, dtype = step.device, step.done, dense.shape, dense.dtype
    if not 0 < dense.nbytes <= CHUNK_BYTES:
        later = Buffer(dense.reshape(1, 1, dense.size), device, done)
        return lambda: download(device.outbound, later).reshape(shape)
    staging, address = step.pinned(dense.nbytes)
    dense.data.copy_to_host_async(address, dense.nbytes, step.stream)

    def receive() -> NDArray[Any]:
        device.wait_for(done)
        return np.ndarray(shape, dtype, staging).copy()

    return receive


def from_peer(queue: Queue, source: Buffer, source_queue: Queue) -> Buffer:
    """Start copying a buffer of another GPU. The driver goes through the host if the two are not linked."""
    dense = _dense_core(source_queue, source)
    with Step(queue, "peer copy", dense, peers=True) as step:
        target = step.empty(dense.array.shape, dense.array.dtype)
        target.data.copy_from_device_async(dense.array.data, target.nbytes, queue.stream)
    return Buffer(_like(source.array, target, queue.device.xp), queue.device, step.done)


def _is_broadcast(x: Array) -> bool:
    return x.shape[0] > 1 and x.strides[0] == 0


def _core(x: Array) -> Array:
    """What has to travel: a broadcast matrix once, and a column-major one transposed."""
    core = x[:1] if _is_broadcast(x) else x
    return flip(core) if runs_down(x) else core


def _like(x: Array, core: Array, xp: Any) -> Array:
    """Undo ``_core(x)`` on its copy."""
    core = flip(core) if runs_down(x) else core
    return xp.broadcast_to(core, x.shape) if _is_broadcast(x) else core


def _dense_core(queue: Queue, source: Buffer) -> Buffer:
    core = Buffer(_core(source.array), source.device, source.ready)
    if core.array.flags.c_contiguous:
        return core
    with Step(queue, "copy", core) as step:
        dense = dense_copy(step, core.array)
    return Buffer(dense, source.device, step.done)


def _chunks(x: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Views of at most a chunk that cover ``x`` in row-major order."""
    if not x.size:
        return
    count = CHUNK_BYTES // (x.nbytes // len(x))
    if count:
        yield from (x[start : start + count] for start in range(0, len(x), count))
    else:
        for part in x:
            yield from _chunks(part)
