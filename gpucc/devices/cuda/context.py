"""What the streams of one GPU share: its kernels, its errors, and the memory of work in flight."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np

from gpucc.devices.base import Device
from gpucc.devices.cuda import program
from gpucc.errors import DeviceError

# How CuPy's RuntimeErrors begin. Only its device pool raises MemoryError; cuBLAS, pinned memory and module
# loading report a lack of memory with these too.
_CUDA_STATUS = ("cudaError", "CUDA_ERROR", "CUBLAS_STATUS")
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")


class InFlight:
    """What the unfinished steps of one device refer to.

    The device's streams share it, so that any step or wait also releases what idle streams have finished.
    """

    def __init__(self) -> None:
        # The garbage collector can close a lane from inside these methods.
        self._lock = threading.RLock()
        self._releasing = False
        self._held: dict[int, deque[tuple[Any, list[Any]]]] = {}

    def __bool__(self) -> bool:
        return bool(self._held)

    def hold(self, stream: Any, event: Any, references: list[Any]) -> None:
        entry = event, references
        with self._lock:
            self._held.setdefault(stream.ptr, deque()).append(entry)

    def release_finished(self) -> None:
        finished = []  # dropped on return, so that no destructor runs under the lock
        with self._lock:
            if self._releasing:
                return
            try:
                self._releasing = True
                for key, steps in list(self._held.items()):
                    while steps and steps[0][0].done:
                        finished.append(steps.popleft())
                    if not steps:
                        del self._held[key]
            finally:
                self._releasing = False

    def drain(self) -> None:
        """Wait for the steps queued so far, and release them."""
        with self._lock:
            events = [event for steps in list(self._held.values()) for event, _ in list(steps)]
        for event in events:
            event.synchronize()
        self.release_finished()


class CudaContext(Device):
    """The part of a GPU that lies below its streams."""

    outbound: Any  # the queue for copies to the host and to other GPUs

    def __init__(self, cupy: Any, index: int) -> None:
        self.name = f"cuda:{index}"
        self.index = index
        self.xp = cupy
        self.failed = False
        self.in_flight = InFlight()
        self._kernels: dict[np.dtype[Any], dict[str, Any]] = {}
        self._preparing = threading.RLock()

    def kernels(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The kernels for ``dtype`` by name. CuPy keeps what it compiles on disk."""
        if dtype not in self._kernels:
            with self._preparing, self.guarded():
                if dtype not in self._kernels:
                    names = program.instances(dtype)
                    module = self.xp.RawModule(
                        code=program.source(), options=program.OPTIONS, name_expressions=names
                    )
                    self._kernels[dtype] = {name: module.get_function(name) for name in names}
        return self._kernels[dtype]

    def product_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return program.NARROW.get(dtype.char, dtype)

    def activate(self) -> AbstractContextManager[Any]:
        return self.xp.cuda.Device(self.index)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """``activate``, with CUDA's errors turned into MemoryError, which spares a worker, or DeviceError."""
        try:
            with self.activate():
                yield
        except RuntimeError as error:
            if not str(error).startswith(_CUDA_STATUS):
                raise
            if str(error).startswith(_OUT_OF_MEMORY):
                # These allocations bypass CuPy's pool, so its cached blocks are what the next attempt needs.
                with suppress(RuntimeError), self.activate():
                    self.xp.get_default_memory_pool().free_all_blocks()
                raise MemoryError(f"{self.name} is out of memory: {error}") from error
            self.probe()
            remedy = (
                "CUDA cannot recover from this: restart the process" if self.failed else "run `gpucc doctor`"
            )
            raise DeviceError(f"{self.name} failed ({error}); {remedy}") from error

    def probe(self) -> None:
        """After an error, find out whether this device has ``failed``."""
        self.failed = not self._answers()

    def wait_for(self, event: Any) -> None:
        """Sleep until ``event``, if any, is complete. It raises if the device failed."""
        with self.guarded():
            if event is not None and not event.done:  # a query takes a failure for "not yet"
                event.synchronize()
            self.in_flight.release_finished()

    def give_back(self, *streams: Any) -> None:
        """Return the blocks cached for these streams to the driver, once the steps in flight are done."""

        def free() -> None:
            # A failed device raises from every call, and has no memory to give back.
            with suppress(RuntimeError), self.activate():
                self.in_flight.drain()
                for stream in streams:
                    self.xp.get_default_memory_pool().free_all_blocks(stream=stream)

        with suppress(RuntimeError):  # likewise; and no thread can start while the interpreter exits
            with self.activate():
                self.in_flight.release_finished()
            if self.in_flight:
                threading.Thread(target=free, name="gpucc-release", daemon=True).start()
            else:
                free()

    def _answers(self) -> bool:
        """False once an error has ruined the context, for then every call returns that error."""
        try:
            with self.activate():
                self.xp.cuda.runtime.memGetInfo()
        except RuntimeError:
            return False
        return True
