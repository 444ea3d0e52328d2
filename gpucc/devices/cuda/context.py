"""What the streams of one GPU share: its kernels, its errors, and the memory of work in flight.

Giving memory back to the driver waits for the whole GPU, and so does destroying a cuBLAS handle. Neither must
happen while a stream hangs, whether in an allocation that finds the card full, on closing, or at exit.
"""

from __future__ import annotations

import ctypes
import gc
import math
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import dropwhile
from typing import Any

import numpy as np

from gpucc import threads
from gpucc.devices.base import Device
from gpucc.devices.cuda import green, program, torch_cache
from gpucc.devices.cuda.flight import InFlight, Mark
from gpucc.errors import DeviceError

# How CuPy's RuntimeErrors begin. Only its device pool raises MemoryError; cuBLAS, pinned memory and module
# loading report a lack of memory with these too.
_CUDA_STATUS = ("cudaError", "CUDA_ERROR", "CUBLAS_STATUS")
_OUT_OF_MEMORY = ("cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "CUBLAS_STATUS_ALLOC_FAILED")
_POLL_SECONDS = 2e-4  # guessed
_GRANULE = 2 << 20  # derived: the driver hands out large blocks in multiples of this


class Activation:
    """Makes a GPU the current one, and names what happens inside for its profiler.

    CUDA's errors leave it as MemoryError, which spares a worker, or as DeviceError. Any thread may enter it.
    """

    __slots__ = ("_device", "_label")

    def __init__(self, device: CudaContext, label: str = "") -> None:
        self._device, self._label = device, label and f"gpucc.{label}"

    def __enter__(self) -> None:
        device = self._device
        try:
            if threads.this.may_keep_a_gpu:  # or leaving would select GPU 0, and so make a context there
                device.current.use()
                threads.this.may_keep_a_gpu = False
            device.current.__enter__()
        except RuntimeError as error:
            device.explain(error)
            raise
        watch = device.watch
        if not watch.users:
            # The pool applies a limit before it would call the usual hook.
            watch.entered = (watch.under_a_limit if device.pool.get_limit() else watch.usual).__enter__()
        watch.users += 1
        if self._label:
            device.nvtx.RangePush(self._label)

    def __exit__(self, kind: object = None, error: BaseException | None = None, trace: object = None) -> None:
        device = self._device
        if self._label:
            device.nvtx.RangePop()
        watch = device.watch
        watch.users -= 1
        if not watch.users:
            watch.entered.__exit__()
        device.current.__exit__()
        if isinstance(error, RuntimeError):
            device.explain(error)


class _MemoryWatch(threading.local):
    """Hooks on a thread's allocations. CuPy empties its pool's cache when one fails."""

    entered: Any

    def __init__(self, device: CudaContext) -> None:
        self.users = 0
        self.usual, self.under_a_limit = hooks = device.xp.cuda.MemoryHook(), device.xp.cuda.MemoryHook()
        for hook in hooks:
            hook.name, hook.alloc_preprocess = device.name, device.before_the_pool_grows
        self.under_a_limit.malloc_preprocess = device.before_allocating


class CudaContext(Device):
    """The part of a GPU that lies below its streams."""

    outbound: Any  # the queue for copies to the host and to other GPUs

    def __init__(self, cupy: Any, index: int) -> None:
        self.name = f"cuda:{index}"
        self.index = index
        self.xp, self.nvtx = cupy, cupy.cuda.nvtx
        self.current = cupy.cuda.Device(index)  # any thread may enter it, and more than once
        self.watch = _MemoryWatch(self)
        self.pool = cupy.get_default_memory_pool()
        self.activate: Callable[..., Activation] = cache(partial(Activation, self))  # type: ignore[assignment]
        self.failed = False
        self.in_flight = InFlight()
        self.kernels = cache(self._compile)
        self._preparing = threading.RLock()
        self._idle_handles: dict[int, list[int]] = {}  # by the multiprocessors that they aim at

    def _compile(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The kernels for ``dtype`` by name. CuPy keeps what it compiles, in memory and on disk."""
        names = program.instances(dtype)
        with self._preparing, self.activate():
            module = self.xp.RawModule(code=program.source(), options=program.OPTIONS, name_expressions=names)
            return {name: module.get_function(name) for name in names}

    def product_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return program.NARROW.get(dtype.char, dtype)

    def lend_handle(self, borrower: object, multiprocessors: int) -> int:
        """A cuBLAS handle, until ``borrower`` is collected. It aims at so many SMs, or with 0 at all."""
        idle = self._idle_handles.setdefault(multiprocessors, [])
        try:
            handle = idle.pop()
        except IndexError:
            handle = self.xp.cuda.cublas.create()
            if multiprocessors:
                green.aim_cublas(handle, multiprocessors)
        weakref.finalize(borrower, idle.append, handle).atexit = False
        return handle

    # Errors

    def explain(self, error: RuntimeError) -> None:
        """Raise gpucc's own error for one of CUDA's."""
        if not str(error).startswith(_CUDA_STATUS):
            return
        # cublasCreate often reports a lack of memory so.
        if str(error).startswith(_OUT_OF_MEMORY) or ("NOT_INITIALIZED" in str(error) and self._answers()):
            # These allocations bypass CuPy's pool, so its cached blocks are what the next attempt needs.
            with suppress(RuntimeError), self.current:
                if self.drain():
                    self.pool.free_all_blocks()
                    torch_cache.release()
            raise MemoryError(f"{self.name} is out of memory: {error}") from error
        self.probe()
        remedy = "CUDA cannot recover from this: restart the process" if self.failed else "run `gpucc doctor`"
        raise DeviceError(f"{self.name} failed ({error}); {remedy}") from error

    def probe(self) -> None:
        """After an error, find out whether this device has ``failed``."""
        self.failed = not self._answers()

    def _answers(self) -> bool:
        """False once an error has ruined the context, for then every call returns that error."""
        try:
            with self.current:
                self.xp.cuda.runtime.memGetInfo()
        except RuntimeError:
            return False
        return True

    # Waiting

    def wait_for(self, mark: Mark | None, then: Callable[[], Any] | None = None) -> Any:
        """Sleep until the mark, if any, is passed, and return ``then()``. It raises if the device failed."""
        if mark is not None and mark.event is None and then is None:
            return None
        with self.activate():
            if mark is not None and (event := mark.event) is not None and not event.done:
                event.synchronize()  # a query takes a failure for "not yet"
            self.in_flight.release_finished()
            return then and then()

    def drain(self) -> bool:
        """Wait for the work queued so far, and release it. False if a stream hangs, or the device failed."""
        streams = self.in_flight.unfinished()
        while True:
            streams = [rest for marks in streams if (rest := list(dropwhile(Mark.is_passed, marks)))]
            self.in_flight.release_finished()
            if all([marks[0].is_stuck() for marks in streams]) or not self._answers():  # noqa: C419
                return not streams
            time.sleep(_POLL_SECONDS)

    # Memory

    def before_the_pool_grows(self, device_id: int, mem_size: int) -> None:
        rounded_up = mem_size + min(mem_size, _GRANULE)
        if device_id == self.index and rounded_up > self.xp.cuda.runtime.memGetInfo()[0]:
            if not self.drain():
                raise self._cannot_make_room(mem_size)
            torch_cache.release()

    def before_allocating(self, device_id: int, size: int, mem_size: int) -> None:
        watched = device_id == self.index and self.in_flight.marks
        if watched and 0 < self.pool.get_limit() < self.pool.total_bytes() + mem_size:
            if not self.drain():
                raise self._cannot_make_room(mem_size)
            self.pool.free_all_blocks()  # even if one of them would do, or every allocation would wait here

    def _cannot_make_room(self, nbytes: int) -> MemoryError:
        return MemoryError(
            f"{self.name} has no room for {nbytes:,} bytes, and can free none while one of its streams hangs"
        )

    def give_back(self, *streams: Any) -> None:
        """Return the blocks cached for these streams to the driver, once the work in flight is done."""

        def free() -> None:
            # A failed device raises from every call, and has no memory to give back.
            with suppress(DeviceError, MemoryError), self.activate():
                if self.drain():
                    for stream in streams:
                        self.pool.free_all_blocks(stream=stream)

        with suppress(DeviceError, MemoryError, threads.NoThreads):
            self.wait_for(None)
            if self.in_flight.marks:
                threads.start(free, "gpucc-release")
            else:
                free()

    def outlive_interpreter(self) -> list[threading.Thread]:
        """At exit, if work is still in flight, keep Python from destroying what would wait for it."""
        with suppress(RuntimeError):
            self.in_flight.release_finished()
        if any(mark.patience < math.inf for marks in self.in_flight.unfinished() for mark in marks):
            kinds = self.xp.cuda.device.Handle, self.xp.cuda.function.Module, self.xp.cuda.function.Function
            kept = [self, *(x for x in gc.get_objects() if type(x) in kinds)]
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(kept))
        return []
