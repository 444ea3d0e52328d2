"""Device and pinned memory: blocks, who touched them, and what CuPy's pools would do with them.

CuPy hands a freed block straight to the next allocation on the stream that allocated it. So allocating and
freeing both count as writes on that stream, and every use on another stream must be ordered between them.
"""

import bisect
import gc
import math
from collections import Counter, deque

import numpy as np

from tests.standin.machine import DEVICES, caller

POISON = 0xFF  # NaN in every float type, -1 in every signed integer
UNIT = 512  # the pool's granularity and alignment, and the width of the red zones around a block
QUARANTINE = 32 << 20  # freed bytes that stay mapped, so that a dangling pointer is reported, not followed
LANES = "gpucc.devices.cuda"


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,} bytes).")
        self._arguments = size, total, limit

    def __reduce__(self):
        return type(self), self._arguments


def address(array):
    return array.__array_interface__["data"][0]


class Block:
    """One allocation, on a device or (``queue`` None) in pinned host memory."""

    def __init__(self, machine, size, queue):
        self.machine, self.size, self.queue = machine, size, queue
        self.device = queue.device if queue else None
        self.rounded = -(-size // UNIT) * UNIT
        raw = np.full(size + 3 * UNIT, POISON, np.uint8)
        start = -address(raw) % UNIT
        self.padded = raw[start : start + size + 2 * UNIT]
        self.bytes = self.padded[UNIT : UNIT + size]
        self.ptr = address(self.padded) + UNIT
        self.where = caller()
        self.previous = queue.last_access if queue else None  # may be the last owner's work
        self.released = False  # by the host
        self.freed = None  # the ghost that has overwritten it
        self.history = {}  # (queue, is a write) -> recent (op, region)
        self.copies = []  # pinned: the transfers that use it

    def mask(self, region):
        """A region (a view of the block, or a mask already) as one flag for each byte."""
        if isinstance(region, Mask):
            return region.flags
        flags = np.zeros(self.size, bool)
        shape, strides = (*region.shape, region.itemsize), (*region.strides, 1)
        np.ndarray(shape, bool, flags, address(region) - self.ptr, strides)[...] = True
        return flags

    def touch(self, op, region, write):
        """Note an access as it runs, and report any that nothing orders against it."""
        if region.size == 0:
            return
        report = self.machine.record
        if self.freed is not None:
            report(f"use after free: {op} uses {self}, released at {self.freed.where}")
        elif self.previous is not None and not self.previous.precedes(op):
            report(f"race: {op} uses {self}, whose last owner may be the unfinished {self.previous}")
        for (queue, wrote), accesses in self.history.items():
            if queue is op.queue or not (write or wrote):
                continue
            for other, theirs in reversed(accesses):
                if other.precedes(op):
                    break
                if write != wrote and self.is_leftover(*((other, op) if write else (op, other))):
                    continue
                if (self.mask(region) & self.mask(theirs)).any():
                    verbs = ("reads", "writes")
                    report(
                        f"race: {op} {verbs[write]} {self}, unordered with {other}, which {verbs[wrote]} it"
                    )
                    break
        self.history.setdefault((op.queue, write), deque(maxlen=256)).append((op, region))

    def is_leftover(self, reader, writer):
        """Whether a lane reads an operand that its owner changes after waiting for other reads by lanes.

        A purged task may do that once its job is over. Its result is never used, so the race is harmless.
        """
        if not reader.where.startswith(LANES) or writer.where.startswith(LANES):
            return False
        reads = (op for (_, wrote), accesses in self.history.items() if not wrote for op, _ in accesses)
        return any(op.where.startswith(LANES) and op.observed < writer.tick for op in reads)

    def overwrite(self, ghost):
        for accesses in self.history.values():
            if not (op := accesses[-1][0]).precedes(ghost):
                self.machine.record(f"use after free: {op} may outlast {self}, released at {ghost.where}")
        self.freed = ghost
        self.history = {}
        self.bytes[...] = POISON
        self.machine.heap.bury(self)

    def __str__(self):
        return f"{self.size} bytes allocated on {self.queue or 'the host'} (from {self.where})"


class Mask:
    """The bytes of a block that a kernel was seen to change."""

    def __init__(self, flags):
        self.flags, self.size = flags, flags.size


class Heap:
    def __init__(self, machine):
        self.machine = machine
        self.starts, self.blocks = [], {}
        self.used, self.peak, self.limit = [0] * DEVICES, [0] * DEVICES, [0] * DEVICES
        self.cached = [Counter() for _ in range(DEVICES)]  # stream pointer -> free bytes in its arena
        self.graves, self.buried = deque(), 0

    def total(self, device):
        return self.used[device] + self.cached[device].total()

    def allocate(self, size, queue):
        if queue is not None:
            self.reserve(-(-size // UNIT) * UNIT, queue)
        block = Block(self.machine, size, queue)
        bisect.insort(self.starts, block.ptr)
        self.blocks[block.ptr] = block
        return block

    def reserve(self, size, queue):
        device = queue.device
        self.machine.check(device)
        room = min(self.machine.memory, self.limit[device] or math.inf)
        if self.used[device] + size > room:
            if size <= room:
                gc.collect()
                self.machine.collect()
            if self.used[device] + size > room:
                raise OutOfMemoryError(size, self.used[device], self.limit[device])
        cached = self.cached[device]
        if cached[queue.ptr] >= size:
            cached[queue.ptr] -= size
        self.used[device] += size
        if self.total(device) > room:
            cached.clear()
        self.peak[device] = max(self.peak[device], self.used[device])

    def release(self, block, where):
        block.released = True
        if block.queue is not None:
            self.used[block.device] -= block.rounded
            self.cached[block.device][block.queue.ptr] += block.rounded

            def overwrite(ghost):
                ghost.where = where
                block.overwrite(ghost)

            self.machine.submit(block.queue, "free", overwrite, ghost=True)
            return
        for op in block.copies:
            if op.observed == math.inf and op.queue.device not in self.machine.failed:
                self.machine.record(
                    f"use after free: {op} may outlast the pinned {block}, released at {where}"
                )
        block.bytes[...] = POISON
        self.bury(block)

    def bury(self, block):
        self.graves.append(block)
        self.buried += block.size + 16 * UNIT
        while self.buried > QUARANTINE:
            old = self.graves.popleft()
            self.buried -= old.size + 16 * UNIT
            del self.blocks[old.ptr], self.starts[bisect.bisect_left(self.starts, old.ptr)]

    def find(self, ptr):
        """The block that holds an address, or None."""
        index = bisect.bisect_right(self.starts, ptr) - 1
        block = self.blocks[self.starts[index]] if index >= 0 else None
        return block if block is not None and ptr <= block.ptr + block.size else None

    def live(self, pinned):
        blocks = self.blocks.values()
        return sorted(b.size for b in blocks if not b.released and b.size and (b.queue is None) == pinned)
