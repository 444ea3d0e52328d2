"""Operands, the promise as a check, and workers that misbehave on cue."""

import threading
import time

import numpy as np

from gpucc import (
    Entangled,
    JobTimeoutError,
    MatDot,
    PolyDot,
    Polynomial,
    SimulatedWorker,
    Strassen,
    Systematic,
    Uncoded,
    Worker,
)
from gpucc.devices import CPU, Buffer, get_device
from gpucc.workers.executor import LocalExecutor

CODES = [
    PolyDot(2, 2),
    MatDot(3),
    Polynomial((3, 2)),
    Entangled(2, 2),
    Systematic(3),
    Uncoded((2, 3)),
    Strassen(1),
]
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def gaussian(rng, m, k, n, dtype=np.float64):
    def draw(*shape):
        values = rng.standard_normal(shape)
        return (values + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else values).astype(
            dtype
        )

    return draw(m, k), draw(k, n)


def tolerance(dtype):
    return 2e-5 if np.dtype(dtype).char in "fF" else 1e-12


def entrywise_error(c, a, b):
    """The worst |ΔC[i,j]| / (‖aᵢ‖‖bⱼ‖), against NumPy in double precision. Zero lines must give zeros."""
    assert (c.shape, c.dtype) == ((a.shape[0], b.shape[1]), np.result_type(a, b))
    a, b = (x.astype(np.promote_types(x.dtype, np.float64)) for x in (a, b))
    scale = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    assert not c[scale == 0].any()
    return (abs(c - a @ b) / np.where(scale > 0, scale, 1)).max()


def assert_promise(c, a, b):
    assert entrywise_error(c, a, b) <= tolerance(c.dtype)


def run(engine, a, b):
    """The report of a product, which must keep the promise."""
    job = engine.submit(a, b)
    assert_promise(job.result(), a, b)
    return job.report


def healthy(device, count):
    return [Worker(device) for _ in range(count)]


def slow(device, count, seconds, flops):
    """Workers that take so long over a task that every other one gets its turn."""
    return [SimulatedWorker(device, gflops=flops / seconds / 1e9) for _ in range(count)]


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def in_time(call, late=JobTimeoutError, seconds=30):
    """``call()``, under a time limit that is short for another call's sake. A busy machine may miss it."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return call()
        except late:
            if time.monotonic() > deadline:
                raise


class Scripted(Worker):
    """Waits for ``gate`` before each task, and passes each outcome through ``tamper``."""

    def __init__(self, device, tamper=lambda outcome: outcome):
        super().__init__(device)
        self.gate, self.entered, self.tamper = threading.Event(), threading.Event(), tamper
        self.gate.set()
        self.finished = 0

    def _open(self):
        return _ScriptedExecutor(self)


class _ScriptedExecutor(LocalExecutor):
    plain = False

    def __init__(self, spec):
        super().__init__(get_device(spec.device))
        self.depth, self._spec = 1, spec

    def start(self, work):
        self._spec.entered.set()
        self._spec.gate.wait()
        outcome = super().start(work)()
        tampered = self._spec.tamper(outcome) if self.device is CPU else self._tamper_on_the_host(outcome)
        self._spec.finished += 1
        return lambda: tampered

    def _tamper_on_the_host(self, outcome):
        """CuPy would compile kernels for it, and the worker would look overdue."""
        copy = Buffer(self.device.download(outcome.product), CPU)
        changed = self._spec.tamper(outcome._replace(product=copy)).product
        product = self._lane.fetch(changed)
        if changed is copy:
            self._lane.copy(product, outcome.product)
            product = outcome.product
        self._lane.wait(product)
        return outcome._replace(product=product)

    def close(self):
        self._spec.gate.set()
        super().close()
