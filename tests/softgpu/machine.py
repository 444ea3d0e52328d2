"""The handle through which tests set up, disturb and watch the software GPU."""

import gc
import json
import os
import sys
import threading
from contextlib import contextmanager
from functools import cached_property
from types import SimpleNamespace

from gpucc.devices import cuda
from tests.softgpu import build, loader
from tests.softgpu.counts import Counts


class Violation(AssertionError):
    """Code did what is wrong on a real GPU, whether or not it would have shown there."""


class Machine:
    """Each name in ``loader.DEFAULTS`` is an attribute, which a test may set for as long as it runs."""

    def __init__(self, driver):
        vars(self).update(_driver=driver, _thread_names={})

    @classmethod
    def of_this_command(cls):
        """The software GPU that ``python -m tests.softgpu`` has loaded, or None."""
        return cls(sys.modules["sitecustomize"].driver) if "GPUCC_SOFTGPU" in os.environ else None

    @classmethod
    def load(cls, **settings):
        return cls(loader.load(build.libraries(), build.cupy_extension("api/runtime"), **settings))

    def __getattr__(self, name):
        if name not in loader.DEFAULTS:
            raise AttributeError(name)
        value = self._driver.softgpu_get(name.encode())
        value = int(value) if value.is_integer() else value
        return loader.SCHEDULES[value] if name == "schedule" else value

    def __setattr__(self, name, value):
        if name not in loader.DEFAULTS:
            raise AttributeError(f"the software GPU has no setting {name!r}")
        self._driver.softgpu_set(
            name.encode(), loader.SCHEDULES.index(value) if name == "schedule" else value
        )

    def fail(self, device):
        """Ruin a device's context, as an illegal address does: every later call on it raises."""
        self._driver.softgpu_fail(device)

    def skip_kernel(self, name, device):
        """Have a kernel do nothing on that device."""
        self._driver.softgpu_skip_kernel(name.encode(), device)

    def hold(self, name="gemm", after=0):
        """Have the next work of that name, but for so many, run for ever: its stream then really hangs.

        What would wait for it on a card blocks here: its events, a full launch queue, ``cudaFree`` and more.
        """
        self._driver.softgpu_hold(name.encode(), after)

    def release(self):
        """Let all the work that `hold` has caught end."""
        self._driver.softgpu_release()

    def held(self):
        """How many operations `hold` has caught."""
        return self._driver.softgpu_held()

    def used_bytes(self, device=0):
        """The device memory that the driver has handed out, which includes the cache of CuPy's pool."""
        return self._driver.softgpu_used(device)

    @cached_property
    def pool(self):
        """The blocks that CuPy's pool has handed out."""
        from tests.softgpu.pool import PoolWatch

        return PoolWatch(self._driver)

    def pinned_bytes(self):
        """The pinned memory that something still refers to. This empties the cache of CuPy's pinned pool."""
        import cupy

        cupy.cuda.alloc_pinned_memory(1)  # CuPy then lets go of the staging for its own finished uploads
        cupy.get_default_pinned_memory_pool().free_all_blocks()
        return sum(map(self._driver.softgpu_pinned, range(2)))

    def violations(self, clear=False):
        """The races and faults found so far, in any thread."""
        return self._driver.softgpu_violations(clear).decode().splitlines()

    def settle(self):
        """Run all the work that is queued, and then undo `fail`, `skip_kernel` and `hold`."""
        self._driver.softgpu_settle()

    def forget(self):
        """Drop gpucc's devices and what CuPy's pools have cached, so that the next use is the first."""
        import cupy

        self.settle()
        cuda.reset()
        gc.collect()
        for device in range(2):
            if self.used_bytes(device):
                with cupy.cuda.Device(device):
                    cupy.get_default_memory_pool().set_limit(size=0)
                    cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()

    @contextmanager
    def counting(self):
        """Yields `Counts`, which are filled in on leaving."""
        counts = Counts()
        self._driver.softgpu_record(True)
        try:
            yield counts
        finally:
            for line in self._driver.softgpu_record(False).splitlines():
                call = SimpleNamespace(**json.loads(line))
                call.thread = self._thread_names.get(call.thread, "")
                counts.calls.append(call)

    @contextmanager
    def ordered_by(self, seed):
        """Draw the order of work from ``seed``. On leaving, run what is queued and raise any `Violation`."""
        self._driver.softgpu_seed(seed)
        try:
            yield
        finally:
            self.settle()
            # Raised over any other failure too, since a violation is its likely cause.
            if found := self.violations(clear=True):
                raise Violation("\n".join(dict.fromkeys(found)))

    @contextmanager
    def checked(self, seed):
        """The frame of one test: `ordered_by`, with CuPy's pool watched, and the settings undone after."""
        settings = {name: getattr(self, name) for name in loader.DEFAULTS}
        try:
            with self.ordered_by(seed), self._watching_threads():
                yield
        finally:
            for name, value in settings.items():
                setattr(self, name, value)

    @contextmanager
    def _watching_threads(self):
        """Learn the name of each new thread, and hook the pool in it: CuPy's hooks belong to one thread."""

        def enter_thread(*_):
            sys.setprofile(None)
            self._thread_names[threading.get_native_id()] = threading.current_thread().name
            self.pool.__enter__()

        self._thread_names.update((thread.native_id, thread.name) for thread in threading.enumerate())
        self.pool.restart()
        with self.pool:
            threading.setprofile(enter_thread)
            try:
                yield
            finally:
                threading.setprofile(None)
