"""Sharing the process's BLAS threads among CPU workers."""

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
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply() -> None:
    if not _callers_setting:
        _callers_setting.extend([library.get_num_threads() or 1 for library in _libraries()])
    workers = max(1, sum(dict(_claims.values()).values()))
    for library, threads in zip(_libraries(), _callers_setting, strict=True):
        library.set_num_threads(max(1, threads // workers))
    if not _claims:
        _callers_setting.clear()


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
