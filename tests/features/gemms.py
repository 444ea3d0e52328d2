"""Watches the block products that NumPy takes on the CPU, and holds, spoils or fails them."""

import threading

import numpy as np

from tests.workers.clusters import PATIENCE


class Gemms:
    """Stands between gpucc and ``numpy.matmul`` and ``numpy.dot``. The operator ``@`` is left alone."""

    def __init__(self, monkeypatch):
        self.reached, self._open, self._lock = threading.Event(), threading.Event(), threading.Lock()
        self._tester = threading.current_thread()
        # A worker of an earlier test may still be finishing a task that nobody waits for.
        self._strangers = set(threading.enumerate()) - {self._tester}
        self.reset()
        for name in "matmul", "dot":
            monkeypatch.setattr(np, name, _Watched(getattr(np, name), self._take))

    def reset(self):
        self.multiplications = self.largest = 0
        self.fault = None  # called with each result, which it may change, before gpucc sees it
        self.reached.clear()
        self.release()

    def hold(self):
        """From now on, products in other threads than the test's set ``reached`` and wait for ``release``."""
        self._open.clear()

    def release(self):
        self._open.set()

    def spoil_one(self):
        """Put one wrong entry into the next result. The list that is returned receives it."""
        spoiled = []

        def fault(c):
            if not spoiled and (c.real < 0).any():  # with magnitudes, gpucc only looks at the operands
                c[(0,) * c.ndim] += 1 + 2 * abs(c).max()
                spoiled.append(c[(0,) * c.ndim])

        self.fault = fault
        return spoiled

    def _take(self, function, a, b, *args, **options):
        is_probe = not (np.ndim(a) and np.any(a))  # with zeros, gpucc only asks NumPy for a type or a shape
        if is_probe or threading.current_thread() in self._strangers:
            return function(a, b, *args, **options)
        if not self._open.is_set() and threading.current_thread() is not self._tester:
            self.reached.set()
            assert self._open.wait(2 * PATIENCE)
        c = function(a, b, *args, **options)
        with self._lock:
            multiplications = np.size(c) * np.shape(a)[-1]
            self.multiplications += multiplications
            self.largest = max(self.largest, multiplications)
            if self.fault:
                self.fault(c)
        return c


class _Watched:
    """A function that keeps its attributes, such as a ufunc's ``resolve_dtypes``."""

    def __init__(self, function, take):
        self._function, self._take = function, take

    def __call__(self, *args, **options):
        return self._take(self._function, *args, **options)

    def __getattr__(self, name):
        return getattr(self._function, name)
