"""Decoding weights, remembered for the sets of results that recur."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Iterable

from gpucc.codes.scheme import Decoding, Point, Scheme

MAX_BYTES = 128 << 20  # guessed
MAX_ENTRIES = 128  # guessed

_entries: OrderedDict[tuple[Scheme, tuple[Point, ...]], Decoding] = OrderedDict()
_lock = threading.RLock()


def decoding_for(scheme: Scheme, points: Iterable[Point]) -> Decoding:
    """The decoding from the results at ``points``, which it lists in ascending order."""
    key = scheme, tuple(sorted(points))
    with _lock:
        if (decoding := _entries.get(key)) is not None:
            _entries.move_to_end(key)
            return decoding
    decoding = scheme.solve(key[1])
    with _lock:
        _entries[key] = decoding
        while len(_entries) > MAX_ENTRIES or sum(d.weights.nbytes for d in _entries.values()) > MAX_BYTES:
            _entries.popitem(last=False)
    return decoding


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
