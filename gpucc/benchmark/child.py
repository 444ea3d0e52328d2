"""Measuring in a fresh process, on which nothing has left its mark, and which may have its own network."""

from __future__ import annotations

import json
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from gpucc.errors import GpuccError

MIB = 2**20

_SHAPING = "ip link set lo up && tc qdisc add dev lo root tbf rate 1gbit burst 1mb latency 100ms"


def python_command(function: Callable[..., Any], *arguments: Any) -> list[str]:
    """A command that calls a module's function, and prints as JSON whatever it returns but None."""
    # The path is handed down, so that the child imports this very package whatever its folder holds.
    program = (
        f"import json, sys; sys.path[:] = {sys.path!r}\n"
        f"from {function.__module__} import {function.__name__} as f\n"
        f"if (result := f(*{arguments!r})) is not None: print(json.dumps(result))"
    )
    return [sys.executable, "-c", program]


def in_fresh_process(function: Callable[..., Any], *arguments: Any, prefix: Sequence[str] = ()) -> Any:
    """What a module's function returns, by way of JSON. ``prefix`` is a command that runs the interpreter."""
    command = [*prefix, *python_command(function, *arguments)]
    child = subprocess.run(command, capture_output=True, text=True, check=False)
    if child.returncode:
        cause = child.stderr.strip().rpartition("\n")[2] or f"exit code {child.returncode}"
        raise GpuccError(f"the measuring process failed: {cause}")
    return json.loads(child.stdout or "null")


def slow_link() -> list[str] | None:
    """A prefix that gives a command a network of its own, one loopback of 1 Gbit/s; or None."""
    script = f'PATH=$PATH:/usr/sbin:/sbin; {_SHAPING} && exec "$@"'
    for options in ["--net"], ["--net", "--map-root-user"]:
        prefix = ["unshare", *options, "sh", "-c", script, "sh"]
        with suppress(OSError):
            if not subprocess.run([*prefix, "true"], capture_output=True, check=False).returncode:
                return prefix
    return None


def resident_mib() -> float:
    return psutil.Process().memory_info().rss / MIB


@contextmanager
def watching_memory(every: float = 0.001) -> Iterator[list[float]]:
    """The resident set in MiB, from start to end."""
    readings, done = [resident_mib()], threading.Event()

    # The kernel's own high-water mark cannot be reset on every system, and is inherited on Linux.
    def watch() -> None:
        while not done.wait(every):
            readings.append(resident_mib())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield readings
    finally:
        readings.append(resident_mib())
        done.set()
        watcher.join()
