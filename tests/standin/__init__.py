"""A strict stand-in for CuPy, against which the CUDA host code runs on a machine without a GPU.

    with installed(seed=1) as gpu:
        import cupy
        ...
        assert gpu.bytes["to_host"] == 0

It has two devices. Each stream's work is deferred and run in a seeded order; the kernels are the real ones,
compiled for the CPU. Races between streams, use after free, wrong kernel arguments, implicit host
conversion, cross-device access, device-wide synchronisation and busy waiting are violations.

It does not model the hardware's speed, cuBLAS's rounding, the fragmentation of a pool, or waits hidden inside
the driver.
"""

import sys
from contextlib import contextmanager
from functools import partial

from gpucc.devices import cuda
from gpucc.devices.cuda import selfcheck
from tests.kernels import emulator
from tests.kernels.tools import require
from tests.standin import machine as _machine
from tests.standin.heap import Heap
from tests.standin.machine import Machine, Violation, entered
from tests.standin.namespace import MODULES

__all__ = ["Machine", "Violation", "installed"]


def _take_cupy():
    names = [name for name in list(sys.modules) if name.partition(".")[0] in ("cupy", "cupyx")]
    return {name: sys.modules.pop(name) for name in names}


def _check_if_asked(machine, device, dtype, check=selfcheck.check):
    """A new GPU's self-check would take longer than most tests do."""
    if machine.self_check:
        return check(device, dtype)
    device.kernels(dtype)
    return 0.0


@contextmanager
def installed(seed, memory=2 << 30):
    """Put the stand-in in CuPy's place, with ``memory`` bytes on each device, and yield its `Machine`.

    On the way out it runs the work still queued, and raises the violations recorded in any thread.
    """
    require(emulator.missing())
    machine = Machine(seed, memory)
    machine.heap = Heap(machine)
    outer, displaced = _machine.active, _take_cupy()
    cuda.reset()
    sys.modules.update(MODULES)
    _machine.active = machine
    check, selfcheck.check = selfcheck.check, partial(_check_if_asked, machine)
    try:
        yield machine
    finally:
        try:
            with entered():
                machine.drain()
                violations = list(dict.fromkeys(machine.violations))
                _machine.active = outer
        finally:
            _machine.active, selfcheck.check = outer, check
            cuda.reset()
            _take_cupy()
            sys.modules.update(displaced)
        # Raised over any other failure too, since a violation is its likely cause.
        if violations:
            raise Violation(f"{len(violations)} with seed {seed!r}:\n" + "\n".join(violations[:10]))
