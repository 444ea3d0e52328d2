"""What the operating system allows this process: cores, and memory under cgroups and resource limits."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import psutil

if sys.platform == "linux":
    import resource

_MEMBERSHIP = Path("/proc/self/cgroup")
_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")  # the last is version 1's
_USAGES = ("anon", "total_rss", "rss")  # the page cache is left out, since it gives way
_NO_LIMIT = 1 << 62


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_under_cgroup(mount: Path) -> int:
    """Bytes left under the tightest limit of this process's control group and those above it."""
    spare_bytes = _NO_LIMIT
    for file in _limit_files(mount, os.getpid()):
        with suppress(OSError, ValueError):  # "max" is no number, and no limit
            if (limit := int(file.read_text())) < _NO_LIMIT:
                spare_bytes = min(spare_bytes, limit - _usage(file.parent))
    return spare_bytes


def free_under_rlimit() -> int:
    """Bytes left under ``ulimit -d`` and ``ulimit -v``."""
    spare_bytes = _NO_LIMIT
    if sys.platform == "linux":
        for kind, field in (resource.RLIMIT_DATA, "data"), (resource.RLIMIT_AS, "vms"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                spare_bytes = min(spare_bytes, limit - getattr(psutil.Process().memory_info(), field))
    return spare_bytes


def _usage(group: Path) -> int:
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return next((int(counts[name]) for name in _USAGES if name in counts), 0)
    return 0


@lru_cache(maxsize=4)
def _limit_files(mount: Path, pid: int) -> list[Path]:
    groups = _named_groups(mount)
    if not any(_limits_in(group) for group in groups):
        # Inside a namespace the name may mean nothing under this mount. Then ask the groups who is in them.
        found = [Path(folder) for folder, _, _ in os.walk(mount)]
        groups = [above for group in found if _may_hold(group, pid) for above in _upwards(group, mount)]
    return [file for group in dict.fromkeys(groups) for file in _limits_in(group)]


def _named_groups(mount: Path) -> list[Path]:
    """A container often sees its own group as the root, so the roots count even if nothing names them."""
    groups = [mount, mount / "memory"]
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if ".." not in name.split("/") and (not controllers or "memory" in controllers.split(",")):
                groups += _upwards(mount / ("memory" if controllers else "") / name.lstrip("/"), mount)
    return groups


def _upwards(group: Path, mount: Path) -> list[Path]:
    return [folder for folder in (group, *group.parents) if folder.is_relative_to(mount)]


def _limits_in(group: Path) -> list[Path]:
    return [group / name for name in _LIMITS if os.path.exists(group / name)]


def _may_hold(group: Path, pid: int) -> bool:
    try:
        return str(pid) in (group / "cgroup.procs").read_text().split()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
