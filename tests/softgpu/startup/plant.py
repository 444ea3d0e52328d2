"""``--plant FAULT:SCENARIO``: in the process of that step of a report, a fault follows the first row."""

import ctypes
import resource
import sys
from pathlib import Path


def segfault(driver):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


FAULTS = {
    "illegal-address": lambda driver: driver.softgpu_fail(0),
    "hang": lambda driver: driver.softgpu_hold(b"gemm", 0),
    "segfault": segfault,
}


def plant(driver, order):
    fault, name = order.split(":")
    if not any("take_step" in argument and repr(name) in argument for argument in sys.orig_argv):
        return
    sys.path.insert(0, str(Path(__file__).parents[3]))
    from gpucc.benchmark.gpu import SCENARIOS

    scenario = SCENARIOS[name]

    def faulty(*arguments):
        rows = scenario(*arguments)
        yield next(rows)
        FAULTS[fault](driver)
        yield from rows

    SCENARIOS[name] = faulty
