"""What the figures were measured on."""

from __future__ import annotations

import platform
import re
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from gpucc import blas
from gpucc._version import __version__
from gpucc.devices import gpu_count
from gpucc.devices.cuda import inventory

BUSY = 0.5  # guessed: cores that other processes may take before the figures carry a warning
STOLEN = 0.03  # guessed: likewise, the share of the cores' time that a hypervisor may withhold


def describe_machine() -> dict[str, Any]:
    library = next(iter(blas.describe()), None)
    process, cards = psutil.Process(), [inventory.card(index) for index in range(gpu_count())]
    return {
        "cpu": _cpu_name(),
        "cores": len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "gpus": [card["name"] for card in cards],
        "system": platform.system(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "blas": f"{library['internal_api']} {library['version']}" if library else "unknown BLAS",
        "gpucc": __version__,
        "software_gpu": any(card["software"] for card in cards),
        "cuda": (
            {"cards": cards, "versions": inventory.versions(), "variables": inventory.variables()}
            if cards
            else None
        ),
    }


def machine_line(machine: dict[str, Any]) -> str:
    gpus = ", ".join(machine["gpus"]) or "no GPU"
    versions = machine["cuda"]["versions"] if machine.get("cuda") else {}  # older files lack the key
    return (
        f"{machine['cpu']}, {machine['cores']} cores, {machine['memory_gib']} GiB, {gpus}; "
        f"{machine['system']}, Python {machine['python']}, NumPy {machine['numpy']}, {machine['blas']}"
        + "".join(f", {name} {version}" for name, version in versions.items() if version)
        + (f". {inventory.SOFTWARE_WARNING.rstrip('.')}" if machine.get("software_gpu") else "")
    )


def other_load(seconds: float = 0.1) -> float:
    """How many cores other processes keep busy now."""
    own = time.process_time()
    busy = psutil.cpu_percent(seconds) / 100 * psutil.cpu_count()
    return round(max(busy - (time.process_time() - own) / seconds, 0.0), 1)


def stolen_seconds() -> float:
    """How long a hypervisor has so far kept the average core waiting. Linux alone tells."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def _cpu_name() -> str:
    """With its widest vectors, since processors of one name can differ twofold in BLAS's speed."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        text = ""
    named = re.search(r"^model name\s*:\s*(.+)$", text, re.MULTILINE)
    vectors = " with AVX-512" if " avx512f" in text else " with AVX2" if " avx2" in text else ""
    return (named[1] if named else platform.processor() or platform.machine()) + vectors
