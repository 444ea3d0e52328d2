"""What to install. CuPy's builds overwrite each other's files, so the advice never adds a second one."""

from __future__ import annotations

import re
from importlib import metadata

OLDEST_CUPY = "14.0.1"  # as in pyproject.toml
_BUILD = re.compile(r"(amd-)?cupy(-cuda\d+x?|-rocm[-\d]*)?")
_EXTRAS = {"cupy-cuda12x": "cuda12", "cupy-cuda13x": "cuda13"}
_FOR_CUDA_12 = '".[cuda12]" for a CUDA 12 driver or a card older than Turing'
_EITHER = f'pip install ".[cuda13]" in a checkout, or {_FOR_CUDA_12}'


def builds() -> list[str]:
    """The names of CuPy's installed distributions."""
    # Asking for ``name`` can raise, for a folder that pip left half removed.
    texts = (x.read_text("METADATA") or x.read_text("PKG-INFO") or "" for x in metadata.distributions())
    names = {x[1].lower().replace("_", "-") for text in texts if (x := re.search(r"(?m)^Name: (\S+)", text))}
    return sorted(filter(_BUILD.fullmatch, names))


def remedy(*, damaged: bool = False) -> str:
    """How to get a recent CuPy and its libraries. pip would not restore a ``damaged`` one's files."""
    found = builds()
    if not found:
        return _EITHER
    remove = f"pip uninstall {' '.join(found)}"
    if len(found) > 1:
        return f"{' and '.join(found)} have overwritten each other, so {remove}, and then {_EITHER}"
    if found == ["cupy"]:
        return "update CuPy and CUDA with what installed them, such as conda, and add no wheel of CuPy"
    if not (extra := _EXTRAS.get(found[0])):
        return f"{remove}, and then {_EITHER}"
    install = f'pip install ".[{extra}]" in a checkout'
    text = f"{remove}, and then {install}" if damaged else f"{install}, which goes with your {found[0]}"
    return f"{text}; or {remove} and take {_FOR_CUDA_12}" if extra == "cuda13" else text
