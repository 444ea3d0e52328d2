"""cupy.cuda's pointers, pools and pinned memory, and the copies between them."""

import ctypes
import math
import weakref
from functools import partial

import numpy as np

from tests.standin.heap import Block, address
from tests.standin.machine import caller, entered
from tests.standin.streams import Device, current_queue, get_current_stream


class Memory:
    """What arrays refer to. Queued work refers to the block alone, and so keeps nothing alive."""

    def __init__(self, block: Block):
        self._block, block.owner = block, weakref.ref(self)
        self.ptr, self.size, self.device_id = block.ptr, block.rounded, block.device

    def __del__(self, caller=caller, partial=partial):
        machine = self._block.machine
        machine.dropped.append(partial(machine.heap.release, self._block, caller()))


class MemoryPointer:
    def __init__(self, mem, offset):
        self.mem, self.ptr, self.device_id = mem, mem.ptr + offset, mem.device_id

    def __int__(self):
        return self.ptr

    def __add__(self, offset):
        return MemoryPointer(self.mem, self.ptr - self.mem.ptr + offset)

    @property
    def device(self):
        return Device(self.device_id)

    def copy_from_device_async(self, src, size, stream=None):
        transfer(self.ptr, src.ptr, size, stream)

    def copy_from_host_async(self, mem, size, stream=None):
        transfer(self.ptr, mem if isinstance(mem, int) else mem.value, size, stream)

    def copy_to_host_async(self, mem, size, stream=None):
        transfer(mem if isinstance(mem, int) else mem.value, self.ptr, size, stream)


def alloc(size):
    with entered() as machine:
        return MemoryPointer(Memory(machine.heap.allocate(size, current_queue(machine))), 0)


def alloc_pinned_memory(size):
    """A buffer with ``ptr`` and ``size()``. Like CuPy's, it is longer than asked: a power of two."""
    with entered() as machine:
        rounded = max(512, 1 << (size - 1).bit_length()) if size else 0
        mem = Memory(machine.heap.allocate(rounded, None))
    pointer = _pinned_type(rounded).from_address(mem.ptr)
    pointer.mem, pointer.ptr = mem, mem.ptr
    return pointer


_pinned_types = {}


def _pinned_type(size):
    # Before Python 3.12 only a C type can export a buffer.
    if size not in _pinned_types:
        _pinned_types[size] = type("PinnedMemoryPointer", (ctypes.c_byte * size,), {"size": lambda _: size})
    return _pinned_types[size]


def empty_pinned(shape, dtype=float, order="C"):
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    memory = alloc_pinned_memory(math.prod(shape) * np.dtype(dtype).itemsize)
    return np.ndarray(shape, dtype, memory, order=order)


def window(machine, ptr, shape, strides, dtype=np.uint8):
    """The block at a raw address (None for pageable memory) and a view of it."""
    block = machine.heap.find(ptr)
    extent = (
        sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True)) + np.dtype(dtype).itemsize
    )
    if block is None:
        return None, np.ndarray(shape, dtype, (ctypes.c_byte * extent).from_address(ptr), 0, strides)
    if block.released:
        machine.refuse(f"use after free: a pointer into {block}")
    if ptr + extent > block.ptr + block.size:
        machine.refuse(f"out of bounds: {extent} bytes at offset {ptr - block.ptr} of {block}")
    return block, np.ndarray(shape, dtype, block.bytes, ptr - block.ptr, strides)


def transfer(dst, src, size, stream):
    with entered() as machine:
        if size:
            queue = (stream or get_current_stream())._queue(machine)
            copy(machine, queue, *window(machine, dst, (size,), (1,)), *window(machine, src, (size,), (1,)))


def copy(machine, queue, to, target, origin, source):
    """cudaMemcpyAsync between two views, each with its block (None for pageable memory)."""
    upload, download = (block is None or block.device is None for block in (origin, to))
    if upload and download:
        machine.refuse("a copy with no device memory at either end")
    devices = {block.device for block in (origin, to) if block is not None} - {None}
    if queue.device not in devices:
        machine.refuse(f"cross-device access: a copy for device {devices} is queued on {queue}")
    kind = "to_device" if upload else "to_host" if download else "peer" if len(devices) == 2 else "on_device"
    machine.bytes[kind] += source.nbytes
    if to is None or origin is None:
        machine.bytes["pageable"] += source.nbytes
    if to is None:
        # The driver holds the host until the data has arrived.
        machine.spin(queue.last_access, "a copy to pageable memory")
    if origin is None:
        source = source.copy()  # the driver stages it before it returns
    expected = source.tobytes() if upload and origin is not None and not filling(origin) else None

    def run(op):
        if expected is not None and source.tobytes() != expected and not origin.released:
            machine.record(f"race: the host changed the pinned {origin} before {op} had read it")
        for block, view, write in ((origin, source, False), (to, target, True)):
            if block is not None:
                block.touch(op, view, write)
        target[...] = source

    op = machine.submit(queue, f"copy {kind}", run)
    for block in (origin, to):
        if block is not None and block.device is None:
            block.copies = [other for other in block.copies if other.observed == math.inf] + [op]
    if to is None:
        machine.finish(op)


def filling(block):
    """Whether a device may yet write to a pinned block."""
    return any(op.name == "copy to_host" and op.observed == math.inf for op in block.copies)


def is_pinned(machine, array):
    block = machine.heap.find(address(array))
    return block is not None and block.device is None


class MemoryPool:
    """The default pool. Each method is about the current device."""

    def malloc(self, size):
        return alloc(size)

    def used_bytes(self):
        with entered() as machine:
            return machine.heap.used[machine.thread.device]

    def total_bytes(self):
        with entered() as machine:
            return machine.heap.total(machine.thread.device)

    def free_bytes(self):
        with entered():
            return self.total_bytes() - self.used_bytes()

    def get_limit(self):
        with entered() as machine:
            return machine.heap.limit[machine.thread.device]

    def set_limit(self, size=None, fraction=None):
        with entered() as machine:
            machine.heap.limit[machine.thread.device] = int(size or (fraction or 0) * machine.memory)

    def free_all_blocks(self, stream=None):
        with entered() as machine:
            cached = machine.heap.cached[machine.thread.device]
            for ptr in list(cached) if stream is None else [stream.ptr]:
                if cached.pop(ptr, 0):
                    machine.launches["cudaFree"] += 1  # it waits for the whole device


class PinnedMemoryPool:
    def free_all_blocks(self):
        """Nothing is cached: a freed pinned block is poisoned at once."""
