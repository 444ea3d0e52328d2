"""The pretend GPUs: queues of deferred work, the order in which it runs, and the search for races.

Work runs only when its stream and its events allow, and otherwise in a seeded order that favours some
streams and starves others. Races are found from the ordering alone, so a lucky schedule hides none.
"""

import math
import os
import random
import sys
import threading
import time
from collections import Counter, deque

import numpy as np

DEVICES = 2
# The packages whose waits must sleep. Tests and benchmarks may spin, as ordinary CuPy programs do.
MUST_NOT_SPIN = ("gpucc.devices", "gpucc.workers", "gpucc.engine", "gpucc.frontend")
INTERNAL = ("tests.standin.", "numpy.", "contextlib")
ERRORS = {
    1: "cudaErrorInvalidValue: invalid argument",
    2: "cudaErrorMemoryAllocation: out of memory",
    3: "cudaErrorInitializationError: initialization error",
    100: "cudaErrorNoDevice: no CUDA-capable device is detected",
    101: "cudaErrorInvalidDevice: invalid device ordinal",
    400: "cudaErrorInvalidResourceHandle: invalid resource handle",
    600: "cudaErrorNotReady: device not ready",
    700: "cudaErrorIllegalAddress: an illegal memory access was encountered",
    709: "cudaErrorContextIsDestroyed: context is destroyed",
}

active = None  # the installed Machine


class Violation(AssertionError):
    """Code did something that is wrong or forbidden on a real GPU."""


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(ERRORS[status])
        self.status = status

    def __reduce__(self):
        return type(self), (self.status,)


def caller():
    """The module and line that called into the stand-in."""
    frame = sys._getframe(1)
    while frame.f_back and (name := frame.f_globals.get("__name__", "")).startswith(INTERNAL):
        if name.startswith("tests.standin.test_"):
            break
        frame = frame.f_back
    return f"{frame.f_globals.get('__name__')}:{frame.f_lineno}"


class Op:
    """One item on a queue. ``after`` maps other queues to the last of their items that it follows."""

    __slots__ = ("after", "end", "name", "number", "observed", "queue", "run", "start", "tick", "where")

    def precedes(self, later):
        """Whether a stream, a chain of events, or a wait on the host puts this before ``later``."""
        if self.queue is later.queue:
            return self.number <= later.number
        return self.observed < later.tick or self.number <= later.after.get(self.queue, 0)

    def __str__(self):
        return f"{self.name} on {self.queue} (from {self.where})"


class Queue:
    """The device's side of a stream."""

    def __init__(self, machine, device, ptr, blocking):
        self.machine, self.device, self.ptr, self.blocking = machine, device, ptr, blocking
        self.pending = deque()
        self.unobserved = deque()  # what the host does not yet know to be finished
        self.after = {}
        self.issued = self.finished = self.seen = 0
        self.last = None
        self.last_access = None
        self.time = 0.0
        self.eagerness = machine.random.choice((0.0, 0.0, 0.2, 0.9))

    def follow(self, op):
        """Order the future work of this queue after ``op``."""
        merged = dict(self.after)
        for queue, number in (*op.after.items(), (op.queue, op.number)):
            merged[queue] = max(number, merged.get(queue, 0))
        self.after = {q: number for q, number in merged.items() if q is not self and number > q.seen}

    def runnable(self):
        return all(q.finished >= number for q, number in self.pending[0].after.items())

    def __str__(self):
        return f"stream {self.ptr:#x} of device {self.device}"


class ThreadState(threading.local):
    def __init__(self):
        self.device = 0
        self.device_stack = []
        self.streams = {}  # device -> current stream
        self.stream_stack = []
        self.default_queues = {}  # device -> this thread's per-thread default stream
        self.ranges = []
        self.polled = None, 0


class Machine:
    """Two devices, and the handle through which tests watch and disturb them.

    Attributes:
        memory: The bytes on each device; may be set at any time.
        devices: How many are visible; may be lowered.
        self_check: Set it to have gpucc check each GPU at its first use, as it does a real one.
        bytes: Bytes copied, under "to_device", "to_host", "peer" and (counted twice) "pageable".
        launches: Work queued so far, by name: a kernel's, or a routine's such as "matmul".
        products: Matrix products for each ``(device, stream pointer)``.
        ranges: NVTX ranges opened, by name.
        violations: What has gone wrong so far, in any thread.
    """

    def __init__(self, seed, memory):
        self.random = random.Random(seed)
        self.memory = memory
        self.devices = DEVICES
        self.self_check = False
        self.bytes, self.launches, self.products, self.ranges = Counter(), Counter(), Counter(), Counter()
        self.violations = []
        self.failed = set()
        self.lock = threading.RLock()
        self.depth = 0
        self.pid = os.getpid()
        self.thread = ThreadState()
        self.tick = 0
        self.null = [Queue(self, device, 0, blocking=True) for device in range(DEVICES)]
        self.queues = {}  # pointer -> queue, for the streams that are alive
        self.blocking = []
        self.busy = {}  # an ordered set of the queues with pending work
        # Finalisers run at any moment, even inside our own calls, so they only leave a note here.
        self.dropped = deque()
        self.heap = None

    def fail(self, device):
        """Poison a device's context, as an illegal address does: every later call on it raises."""
        self.failed.add(device)

    def reset_counts(self):
        with entered(self):
            for counter in (self.bytes, self.launches, self.products, self.ranges):
                counter.clear()
            self.heap.peak = list(self.heap.used)

    def live_allocations(self):
        """The sizes of the device allocations that something still refers to."""
        with entered(self):
            return self.heap.live(pinned=False)

    def live_pinned(self):
        with entered(self):
            return self.heap.live(pinned=True)

    def peak_bytes(self, device=0):
        return self.heap.peak[device]

    def record(self, message):
        self.violations.append(message)

    def refuse(self, message, error=Violation):
        message = f"{message} (from {caller()})"
        self.record(message)
        raise error(message)

    def check(self, device):
        if device in self.failed:
            raise CUDARuntimeError(700)

    def submit(self, queue, name, run=None, *, ghost=False):
        """Queue ``run(op)``. A ghost stands for what a later owner of freed memory might do."""
        if not ghost:
            self.check(queue.device)
            self.thread.polled = None, 0
        # The legacy null stream and the blocking streams of its device wait for each other.
        if queue.blocking:
            for other in self.blocking if queue.ptr == 0 else (self.null[queue.device],):
                if other.device == queue.device and other.unobserved:
                    queue.follow(other.last)
        self.tick += 1
        queue.issued += 1
        op = queue.last = Op()
        op.name, op.run, op.queue, op.number, op.after = name, run, queue, queue.issued, queue.after
        op.tick, op.observed, op.where, op.start = self.tick, math.inf, caller(), time.perf_counter()
        queue.pending.append(op)
        queue.unobserved.append(op)
        self.busy[queue] = None
        if run is not None and not ghost:
            queue.last_access = op
            self.launches[name] += 1
        self.dawdle()
        return op

    def dawdle(self):
        """Let the eager queues get on while the host is busy."""
        for queue in list(self.busy):
            while queue.pending and self.random.random() < queue.eagerness and queue.runnable():
                self.step(queue)

    def step(self, queue):
        op = queue.pending[0]
        began = time.perf_counter()
        try:
            if op.run is not None and queue.device not in self.failed:
                with np.errstate(all="ignore"):
                    op.run(op)
        except Exception as error:
            self.record(f"{op} failed: {error!r}")
        # The time line of a device that would have started each item as soon as it could.
        op.end = queue.time = max(queue.time, op.start) + time.perf_counter() - began
        op.run = None
        queue.finished = op.number
        queue.pending.popleft()
        if not queue.pending:
            del self.busy[queue]

    def finish(self, op):
        """Run what ``op`` needs and itself, in a random legal order, and let the host know."""
        needed = {**op.after, op.queue: op.number}
        while behind := [q for q, number in needed.items() if q.finished < number]:
            self.step(self.random.choice([q for q in behind if q.runnable()]))
            if self.random.random() < 0.3:
                self.dawdle()
        self.tick += 1
        for queue, number in needed.items():
            while queue.unobserved and queue.unobserved[0].number <= number:
                queue.unobserved.popleft().observed = self.tick
            queue.seen = max(queue.seen, number)

    def poll(self, op):
        """Whether ``op`` is done. It is left undone as often as not, and always if asked again at once."""
        if op is None or op.observed < math.inf:
            return True
        last, repeats = self.thread.polled
        repeats = repeats + 1 if last is op else 0
        self.thread.polled = op, repeats
        if repeats == 500:
            self.record(f"busy waiting: {op} is polled in a loop (from {caller()})")
        lucky = not repeats and self.random.random() < op.queue.eagerness
        if op.queue.finished >= op.number or lucky or repeats >= 500:
            self.finish(op)
            return True
        return False

    def spin(self, op, what):
        """Wait as CUDA does by default, by burning a core."""
        if op is not None and op.observed == math.inf:
            if caller().startswith(MUST_NOT_SPIN):
                self.record(
                    f"busy waiting: {what} spins until {op} is done (from {caller()}); "
                    "wait on an Event(block=True), as Device.download and Lane.wait do"
                )
            self.finish(op)

    def drain(self):
        for queue in list(self.busy):
            self.finish(queue.last)

    def collect(self):
        while self.dropped:
            self.dropped.popleft()()

    def __enter__(self):
        self.lock.acquire()
        # Only an outermost call frees blocks, so that none vanishes between allocating and queueing.
        self.depth += 1
        try:
            if self.depth == 1:
                self.collect()
        except BaseException:  # Ctrl-C
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.depth -= 1
        self.lock.release()


def entered(machine=None):
    """The installed machine, to lock. Objects left over from another one get an error, and touch nothing."""
    machine = machine or active
    if machine is None or machine is not active:
        raise CUDARuntimeError(709)
    if machine.pid != os.getpid():
        raise CUDARuntimeError(3)  # CUDA does not survive fork
    return machine
