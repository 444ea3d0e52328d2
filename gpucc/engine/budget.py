"""Working memory, shared by the jobs of one engine. Those that don't fit wait their turn."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gpucc.core.context import Context
from gpucc.core.steps import Claim
from gpucc.tables import size_text
from gpucc.threads import SafeCondition


class Budget:
    def __init__(self) -> None:
        self._changed = SafeCondition()
        # The device, bytes and thread of each claim, in order of arrival, whether granted or waiting.
        self._claims: dict[object, tuple[str, int, int]] = {}

    @contextmanager
    def claim(self, claim: Claim, context: Context) -> Iterator[None]:
        (device, need, capacity), key = claim, object()
        try:
            with self._changed:
                self._claims[key] = device, need, threading.get_ident()
                while (
                    need
                    and len(self._claims) > 1
                    and (ahead := self._ahead(key, device))
                    and ahead + need > capacity
                ):
                    if context.expired():
                        raise context.timeout_error(
                            " while earlier jobs held "
                            f"{size_text(ahead)} of working memory; raise timeout or memory_limit"
                        )
                    self._changed.wait(0.05)
            yield
        finally:
            with self._changed:
                self._claims.pop(key, None)
                if self._claims:
                    self._changed.notify_all()

    def _ahead(self, key: object, device: str) -> int:
        earlier = [claim for _, claim in itertools.takewhile(lambda c: c[0] is not key, self._claims.items())]
        # A stored product's tile, or a product in a signal handler, must not wait for its own thread.
        if any(thread == threading.get_ident() for _, _, thread in earlier):
            return 0
        return sum(need for where, need, _ in earlier if where == device)
