"""Whether a call has come from inside another: from a signal handler, a finalizer or a log handler."""

from __future__ import annotations

import sys
from itertools import dropwhile
from traceback import walk_stack

_RUNNING = "frontend", "stored", "engine", "methods", "arithmetic", "verify", "tasks", "core", "workers"
_OURS = (*(f"gpucc.{package}." for package in _RUNNING), "concurrent.futures._base")


def interrupts_a_call() -> bool:
    """If so, this thread may hold any lock, and must not wait for what it has interrupted."""
    frames = (frame for frame, _ in walk_stack(sys._getframe()))  # noqa: SLF001
    for frame in dropwhile(lambda frame: frame.f_globals.get("__name__", "").startswith(_OURS), frames):
        if frame.f_globals.get("__name__", "").startswith(_OURS):
            return frame.f_code.co_name != "run_callback"  # a job's callbacks run with no lock held
    return False
