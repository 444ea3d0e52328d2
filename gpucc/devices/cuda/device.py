"""One GPU: its kernels, its memory, and how its work is ordered with the caller's streams."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Array, Buffer, Device, Lane
from gpucc.devices.cuda import program, selfcheck, transfers
from gpucc.devices.cuda.lane import CudaLane
from gpucc.devices.cuda.streams import InFlight, Queue, made_current
from gpucc.errors import DeviceError

_LEGACY_STREAM, _PER_THREAD_STREAM = 1, 2  # CUDA's special stream handles

# How CuPy's RuntimeErrors begin. Only its device pool raises MemoryError; cuBLAS, pinned memory and module
# loading report a lack of memory with these too.
_CUDA_STATUS = ("cudaError", "CUDA_ERROR", "CUBLAS_STATUS")
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")


class CudaDevice(Device):
    depth = 2  # the next product is queued while the host wakes up from the last

    def __init__(self, cupy: Any, index: int) -> None:
        self.name = f"cuda:{index}"
        self.index = index
        self.xp = cupy
        self.failed = False
        self.in_flight = InFlight()
        self.outbound = Queue(self)
        self.checked: dict[np.dtype[Any], float] = {}  # the self-check's error for each prepared dtype
        self._kernels: dict[np.dtype[Any], dict[str, Any]] = {}
        self._preparing = threading.RLock()
        self._checking = False

    def lane(self) -> Lane:
        return CudaLane(self)

    def prepare(self, dtype: np.dtype[Any]) -> None:
        dtype = np.dtype(dtype)
        if dtype not in self.checked:
            with self._preparing:
                if dtype not in self.checked and not self._checking:  # the check's own products come here
                    try:
                        self._checking = True
                        self.checked[dtype] = selfcheck.check(self, dtype)
                    finally:
                        self._checking = False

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

    def adopt(self, array: Array) -> Buffer:
        with self.guarded():
            return Buffer(array, self, self._mark())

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
            self.failed = not self._answers()
            remedy = (
                "CUDA cannot recover from this: restart the process" if self.failed else "run `gpucc doctor`"
            )
            raise DeviceError(f"{self.name} failed ({error}); {remedy}") from error

    def capture(self) -> AbstractContextManager[Any]:
        with self.guarded():
            stream, queued = self.xp.cuda.get_current_stream(), self._mark()
            if stream.ptr == _PER_THREAD_STREAM:
                # In another thread that handle means another stream. The legacy stream is ordered with every
                # thread's default stream, so its memory is also safe for the caller to use and free.
                stream = self.xp.cuda.Stream.from_external(_LegacyStream())
        return self._resume(stream, queued)

    def download(self, source: Buffer) -> NDArray[Any]:
        return transfers.download(self.outbound, source)

    def available_memory(self) -> int:
        with self.guarded():
            self.in_flight.release_finished()
            pool, (free, total) = self.xp.get_default_memory_pool(), self.xp.cuda.runtime.memGetInfo()
            if self.xp.cuda.get_allocator() != pool.malloc:
                # Another allocator, such as RMM, may have reserved nearly all of the card and not say how
                # much of it is idle. So refuse nothing that might fit; a failed allocation leads to tiling.
                return total
            available = free + pool.free_bytes()
            limit = pool.get_limit()  # 0 unless the user has set one
            return max(0, min(available, limit - pool.used_bytes())) if limit else available

    def unit_roundoff(self, dtype: np.dtype[Any]) -> float:
        return 2.0**-24 if dtype.char in "fF" else 2.0**-53

    def wait_for(self, event: Any) -> None:
        """Sleep until ``event``, if any, is complete. Unlike a query, it raises if the device failed."""
        with self.guarded():
            if event is not None:
                event.synchronize()
            self.in_flight.release_finished()

    def give_back(self, *queues: Queue) -> None:
        """Return the blocks cached for these streams to the driver, once the steps in flight are done."""

        def free() -> None:
            # A failed device raises from every call, and has no memory to give back.
            with suppress(RuntimeError), self.activate():
                self.in_flight.drain()
                for queue in queues:
                    self.xp.get_default_memory_pool().free_all_blocks(stream=queue.stream)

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

    def _mark(self) -> Any:
        """An event after all that is queued on this thread's current stream."""
        event = self.xp.cuda.Event(block=True, disable_timing=True)
        event.record()
        return event

    @contextmanager
    def _resume(self, stream: Any, queued: Any) -> Iterator[None]:
        with self.guarded(), made_current(self.xp, stream):
            stream.wait_event(queued)
            try:
                yield
            finally:
                self.wait_for(self._mark())


class _LegacyStream:
    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, _LEGACY_STREAM
