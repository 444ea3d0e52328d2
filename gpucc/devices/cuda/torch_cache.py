"""The memory that PyTorch keeps on a GPU without using it. To CuPy it looks taken."""

from __future__ import annotations

import sys
from typing import Any


def idle_bytes(index: int) -> int:
    cuda = _started()
    return int(cuda.memory_reserved(index) - cuda.memory_allocated(index)) if cuda else 0


def release() -> None:
    """As any freeing, it waits for the whole GPU."""
    if cuda := _started():
        cuda.empty_cache()


def _started() -> Any:
    cuda = getattr(sys.modules.get("torch"), "cuda", None)
    return cuda if hasattr(cuda, "is_initialized") and cuda.is_initialized() else None  # type: ignore[union-attr]
