"""The kernels under AddressSanitizer and ThreadSanitizer, in a process that preloads the runtime."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpucc.devices.cuda import program
from tests.kernels import cases, emulator

# A bug for each sanitizer, planted in the copy kernel: no bounds check, and two threads for each element.
BUGS = {
    "address": ("if (place.matrix >= to.batch) return;", "", "heap-buffer-overflow"),
    "thread": ("thread_index(blockIdx.x), to.rows", "thread_index(blockIdx.x) / 2, to.rows", "data race"),
}
PLANTED = """
import sys, numpy as np
from gpucc.devices.cuda import launches
from tests.kernels.host import Host
launches.dense_copy(Host(sys.argv[1], sys.stdin.read()), np.ones((1, 3, 5), np.float32))
"""


def run(sanitizer, *arguments, source=None):
    environment = os.environ | {
        "LD_PRELOAD": str(emulator.runtime_of(sanitizer)),
        "ASAN_OPTIONS": "detect_leaks=0",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command, root = [sys.executable, *arguments, sanitizer], Path(__file__).parents[2]
    return subprocess.run(command, cwd=root, env=environment, input=source, capture_output=True, text=True)


@pytest.mark.timeout(600)
def test_the_kernels_run_clean(sanitizer):
    for dtype in cases.DTYPES:  # built here, or the compiler too would run under the sanitizer
        emulator.build(program.source(), program.instances(dtype), sanitizer)
    done = run(sanitizer, "-m", "tests.kernels.cases")
    assert (done.returncode, done.stderr) == (0, "")


def test_the_sanitizer_catches_a_planted_bug(sanitizer):
    right, wrong, report = BUGS[sanitizer]
    source = program.source().replace(right, wrong)
    emulator.build(source, program.instances(cases.DTYPES[0]), sanitizer)
    done = run(sanitizer, "-c", PLANTED, source=source)
    assert done.returncode != 0
    assert report in done.stderr
