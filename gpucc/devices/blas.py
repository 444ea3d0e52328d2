"""Sharing the process's BLAS threads among CPU workers.

The OpenBLAS in NumPy's wheels has one setting for the whole process. MKL and builds on OpenMP have one for
each thread.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_claims: dict[object, tuple[Hashable, int]] = {}
_callers_setting: list[int] = []


@cache
def _libraries(*, per_thread: bool = False) -> list[Any]:
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if per_thread == _is_per_thread(library)]


def _is_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _set(library: Any, threads: int) -> None:
    # threadpoolctl ignores all but the first thread to set OpenBLAS's limit, and claims come from any thread.
    disown = getattr(library, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    library.set_num_threads(threads)
    disown(force=True)


def _apply() -> None:
    if not _callers_setting:
        _callers_setting.extend([library.get_num_threads() or 1 for library in _libraries()])
    workers = max(1, sum(dict(_claims.values()).values()))
    for library, threads in zip(_libraries(), _callers_setting, strict=True):
        _set(library, max(1, threads // workers))
    if not _claims:
        _callers_setting.clear()


def limit_this_thread(workers: int) -> None:
    """For a worker's own thread to call: take its share where the setting is the thread's alone."""
    for library in _libraries(per_thread=True) if workers > 1 else []:
        library.set_num_threads(max(1, (library.get_num_threads() or 1) // workers))


@contextmanager
def share_threads(owner: Hashable, workers: int) -> Iterator[None]:
    """Divide the BLAS threads by the number of workers, and restore the caller's setting afterwards.

    The setting is global, so overlapping claims are pooled. Those of one owner count once.
    """
    claim = object()
    try:
        with _lock:
            _claims[claim] = owner, workers
            _apply()
        yield
    finally:
        with _lock:
            _claims.pop(claim, None)
            _apply()


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    if _claims:
        _claims.clear()
        _apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
