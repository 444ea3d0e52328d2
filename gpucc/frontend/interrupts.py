"""Two pieces of ``threading``, in forms that Ctrl-C cannot leave half done."""

from __future__ import annotations

import _thread
import threading
from collections.abc import Callable
from functools import partial
from operator import attrgetter


class SafeCondition(threading.Condition):
    """A condition whose ``with`` goes straight to its lock.

    The base class passes through Python code on the way, where Ctrl-C would leave the lock held for good.
    """

    __enter__ = property(attrgetter("_lock.__enter__"))  # type: ignore[assignment]
    __exit__ = property(attrgetter("_lock.__exit__"))  # type: ignore[assignment]


def starter(target: Callable[[], object], name: str) -> Callable[[], object]:
    """A call that starts a daemon thread in one step, and takes no lock.

    ``Thread.start`` takes locks and waits, so a bare thread calls it, where no signal arrives.
    """
    return partial(
        _thread.start_new_thread, threading.Thread(target=target, name=name, daemon=True).start, ()
    )
