"""Holding real processes to a share of a core, by stopping and continuing them as a CPU quota does.

The signals come from a process of their own, so that the benchmark's threads cannot delay them.
"""

from __future__ import annotations

import itertools
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from gpucc.errors import GpuccError

PERIOD = 0.04  # seconds


@contextmanager
def throttled(shares: Mapping[int, float]) -> Iterator[None]:
    """Let each process, by its id, run for its share of every period. They go free if this process dies."""
    if not hasattr(signal, "SIGSTOP"):
        raise GpuccError(f"processes cannot be throttled on {sys.platform}, which has no SIGSTOP")
    command = [sys.executable, "-m", __name__, *(f"{pid}={share}" for pid, share in shares.items())]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as throttle:
        assert throttle.stdout is not None
        throttle.stdout.readline()
        yield
        if throttle.poll() is not None:
            raise GpuccError("the process that throttles the workers ended early, so the figures are void")


def timetable(shares: Mapping[int, float]) -> list[tuple[float, bool, int]]:
    """When in a period each process starts (True) or stops. Every second one starts halfway through."""
    events = []
    for start, (pid, share) in zip(itertools.cycle((0.0, 0.5)), shares.items()):
        events += [(start, True, pid), ((start + share) % 1, False, pid)]
    return sorted(events)


def _hold(shares: Mapping[int, float]) -> None:
    """Until standard input closes."""
    events = timetable(shares)
    print("ready", flush=True)
    began = time.perf_counter()
    try:
        for period in itertools.count():
            for at, runs, pid in events:
                wait = began + (period + at) * PERIOD - time.perf_counter()
                if select.select([sys.stdin], [], [], max(wait, 0))[0]:
                    return
                os.kill(pid, signal.SIGCONT if runs else signal.SIGSTOP)
    finally:
        for pid in shares:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        _hold({int(pid): float(share) for pid, share in (each.split("=") for each in sys.argv[1:])})
