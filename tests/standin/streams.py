"""cupy.cuda's devices, streams and events."""

import itertools
import math

from tests.standin.machine import CUDARuntimeError, Queue, entered

_pointers = itertools.count(0x1000, 0x10)


def current_queue(machine):
    return get_current_stream()._queue(machine)


def set_device(machine, device):
    if not 0 <= device < machine.devices:
        raise CUDARuntimeError(101 if machine.devices else 100)
    machine.thread.device = device


class Device:
    __hash__ = None

    def __init__(self, device=None):
        with entered() as machine:
            self.id = machine.thread.device if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        with entered() as machine:
            previous = machine.thread.device
            set_device(machine, self.id)
            machine.thread.device_stack.append(previous)
        return self

    def __exit__(self, *args):
        with entered() as machine:
            machine.thread.device = machine.thread.device_stack.pop()

    def use(self):
        with entered() as machine:
            set_device(machine, self.id)
        return self

    def synchronize(self):
        with entered() as machine:
            machine.refuse("device-wide synchronisation")

    @property
    def compute_capability(self):
        return "80"

    @property
    def mem_info(self):
        with self, entered() as machine:
            machine.check(self.id)
            return max(0, machine.memory - machine.heap.total(self.id)), machine.memory

    @property
    def attributes(self):
        return {"MultiProcessorCount": 2, "MaxThreadsPerBlock": 1024, "WarpSize": 32}


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        with entered() as machine:
            machine.check(machine.thread.device)
            self._machine, self._device = machine, machine.thread.device
        self._block, self._timed = block, not disable_timing
        self._op = None
        self.ptr = next(_pointers)

    @property
    def done(self):
        with entered(self._machine) as machine:
            # CuPy compares the status with success, so an error reads as "not yet", for ever.
            return self._device not in machine.failed and machine.poll(self._op)

    def record(self, stream=None):
        with entered(self._machine) as machine:
            queue = (stream or get_current_stream())._queue(machine)
            if queue.device != self._device:
                machine.refuse(f"an event of device {self._device} is recorded on {queue}")
            self._op = machine.submit(queue, "event")

    def synchronize(self):
        with entered(self._machine) as machine:
            machine.check(self._device)
            if self._op is None:
                machine.refuse("waiting for an event that was never recorded orders nothing")
            if not self._block:
                machine.spin(self._op, "Event.synchronize")
            machine.finish(self._op)


def get_elapsed_time(start_event, end_event):
    with entered(start_event._machine) as machine:
        machine.check(start_event._device)
        events = start_event, end_event
        if start_event._device != end_event._device or not all(e._timed and e._op for e in events):
            machine.refuse("elapsed time needs two recorded events of one device, with timing")
        if any(e._op.observed == math.inf for e in events):
            machine.refuse("elapsed time of an event that may be unfinished (cudaErrorNotReady)")
        return 1e3 * (end_event._op.end - start_event._op.end)


class Stream:
    null = ptds = None

    def __init__(self, null=False, non_blocking=False, ptds=False, priority=None):
        self.ptr, self.device_id, self._own = 2 if ptds and not null else 0, -1, None
        if not (null or ptds):
            with entered() as machine:
                machine.check(machine.thread.device)
                self.ptr, self.device_id = next(_pointers), machine.thread.device
                self._own = Queue(machine, self.device_id, self.ptr, blocking=not non_blocking)
                machine.queues[self.ptr] = self._own
                if not non_blocking:
                    machine.blocking.append(self._own)

    @classmethod
    def from_external(cls, obj):
        version, ptr = obj.__cuda_stream__()
        if version != 0:
            raise TypeError(f"__cuda_stream__() returned unsupported version {version}")
        stream = cls(null=True)
        with entered() as machine:
            stream.ptr, stream._own, stream._owner = ptr, machine.queues[ptr] if ptr > 2 else None, obj
        return stream

    def __del__(self):
        # As with cudaStreamDestroy, the queued work goes on.
        if self._own is not None and self.device_id != -1:
            self._own.machine.queues.pop(self.ptr, None)

    def _queue(self, machine):
        """A default stream is whichever belongs to the device, or thread, that is current at the call."""
        device, own = machine.thread.device, machine.thread.default_queues
        if self.ptr == 2:
            if device not in own:
                own[device] = Queue(machine, device, next(_pointers), blocking=True)
                machine.blocking.append(own[device])
            return own[device]
        if self._own is None:
            return machine.null[device]
        if self._own.machine is not machine:
            raise CUDARuntimeError(709)
        return self._own

    def __eq__(self, other):
        return isinstance(other, Stream) and self.ptr == other.ptr

    def __hash__(self):
        return self.ptr

    def __enter__(self):
        with entered() as machine:
            self.use()
            machine.thread.stream_stack.append((machine.thread.device, self))
        return self

    def __exit__(self, *args):
        with entered() as machine:
            # CuPy goes back to the enclosing ``with``, and so forgets a stream set by ``use``.
            stack = machine.thread.stream_stack
            device, _ = stack.pop()
            machine.thread.streams[device] = next((s for d, s in stack[::-1] if d == device), Stream.null)

    def use(self):
        with entered() as machine:
            device = machine.thread.device
            if self._queue(machine).device != device:
                machine.refuse(f"a stream of device {self.device_id} is used on {device}", RuntimeError)
            machine.thread.streams[device] = self
        return self

    @property
    def is_non_blocking(self):
        return self._own is not None and not self._own.blocking

    @property
    def done(self):
        with entered() as machine:
            queue = self._queue(machine)
            return queue.device not in machine.failed and machine.poll(queue.last)

    def synchronize(self):
        with entered() as machine:
            queue = self._queue(machine)
            machine.spin(machine.submit(queue, "the work before it"), "Stream.synchronize")

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        with entered(event._machine) as machine:
            if event._op is None:
                machine.refuse("waiting for an event that was never recorded orders nothing")
            queue = self._queue(machine)
            machine.check(queue.device)
            queue.follow(event._op)


Stream.null, Stream.ptds = Stream(null=True), Stream(ptds=True)


def get_current_stream(device_id=-1):
    with entered() as machine:
        return machine.thread.streams.get(
            machine.thread.device if device_id == -1 else device_id, Stream.null
        )
