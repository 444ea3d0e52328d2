"""The kernels under AddressSanitizer and ThreadSanitizer, in a process that preloads the runtime."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpucc.devices.cuda import program
from tests.kernels import cases, emulator

ROOT = Path(__file__).parents[2]
# The runtimes give up on some randomised address layouts, which says nothing about the kernels.
UNLUCKY_ADDRESSES = "Sanitizer failed to allocate|unexpected memory mapping|Shadow memory range interleaves"

# A bug for each sanitizer, planted in the copy kernel: no bounds check, and two threads for each element.
BUGS = {
    "address": ("if (place.matrix >= to.batch) return;", "", "heap-buffer-overflow"),
    "thread": ("thread_index(blockIdx.x), to.rows", "thread_index(blockIdx.x) / 2, to.rows", "data race"),
}
COPY = "copy_window<float, false>"
PLANTED = f"""
import sys, numpy as np
from gpucc.devices.cuda import launches
from tests.kernels.host import Host
launches.dense_copy(Host(sys.argv[1], sys.stdin.read(), [{COPY!r}]), np.ones((1, 3, 5), np.float32))
"""


def fixed_addresses():
    """A prefix that runs a command without address randomisation, where the system allows that."""
    prefix = ["setarch", "-R"]
    allowed = (
        shutil.which("setarch") and not subprocess.run([*prefix, "true"], capture_output=True).returncode
    )
    return prefix if allowed else []


def run(sanitizer, *arguments, source=None):
    environment = {
        "LD_PRELOAD": str(emulator.runtime_of(sanitizer)),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=4",
        "TSAN_OPTIONS": "halt_on_error=1:atexit_sleep_ms=0:ignore_interceptors_accesses=1:detect_deadlocks=0",
        "OPENBLAS_NUM_THREADS": "1",
    }
    settings = [f"{name}={value}" for name, value in environment.items()]
    command = [*fixed_addresses(), "env", *settings, sys.executable, *arguments, sanitizer]
    for _ in range(3):
        done = subprocess.run(command, cwd=ROOT, input=source, capture_output=True, text=True)
        if not re.search(UNLUCKY_ADDRESSES, done.stderr):
            break
    return done


@pytest.mark.timeout(600)
def test_the_kernels_run_clean(sanitizer):
    # Built here, or the compiler too would run under the sanitizer.
    emulator.build(program.source(), cases.INSTANCES, sanitizer)
    done = run(sanitizer, "-m", "tests.kernels.cases")
    assert (done.returncode, done.stderr) == (0, "")


def test_the_sanitizer_catches_a_planted_bug(sanitizer):
    right, wrong, report = BUGS[sanitizer]
    source = program.source().replace(right, wrong)
    emulator.build(source, [COPY], sanitizer)
    done = run(sanitizer, "-c", PLANTED, source=source)
    assert done.returncode != 0
    assert report in done.stderr
