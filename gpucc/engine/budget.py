"""Working memory, shared by the jobs of one engine. Those that don't fit wait their turn."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gpucc.core.context import Context
from gpucc.devices import Device
from gpucc.tables import size_text
from gpucc.threads import SafeCondition


class Budget:
    def __init__(self) -> None:
        self._changed = SafeCondition()
        # The device, bytes and thread of each claim, in order of arrival, whether granted or waiting.
        self._claims: dict[Context, tuple[Device, int, int]] = {}

    @contextmanager
    def claim(self, device: Device, need: int, capacity: int, context: Context) -> Iterator[None]:
        try:
            with self._changed:
                self._claims[context] = device, need, threading.get_ident()
                while need and (ahead := self._ahead(context, device)) and ahead + need > capacity:
                    if context.expired():
                        raise context.timeout_error(
                            " while earlier jobs held "
                            f"{size_text(ahead)} of working memory; raise timeout or memory_limit"
                        )
                    self._changed.wait(0.05)
            yield
        finally:
            with self._changed:
                self._claims.pop(context, None)
                self._changed.notify_all()

    def _ahead(self, context: Context, device: Device) -> int:
        earlier = [
            claim for _, claim in itertools.takewhile(lambda c: c[0] is not context, self._claims.items())
        ]
        # A product in a signal handler must not wait for the one that it has interrupted.
        if any(thread == threading.get_ident() for _, _, thread in earlier):
            return 0
        return sum(need for where, need, _ in earlier if where is device)
