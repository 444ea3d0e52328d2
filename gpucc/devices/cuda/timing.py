"""How long a stream's products take: the gaps between the events around them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gpucc.devices.cuda.flight import EventRing

_EVENTS = 72  # derived: for the two longest runs of a worker
# All of these are guessed.
_HOST_BOUND = 0.75  # of a gap: if the host took so long to queue the product, the stream may have idled
_FORGETTING = 1.02
_SIZES_KEPT = 256


class Stopwatch:
    """For one stream. A short product ends before the host has queued the next event, so its gap shows the
    host's pauses, such as waits for the GIL. It then counts as the least gap that its size has had lately.
    """

    def __init__(self, cuda: Any, owner: object) -> None:
        self.events = EventRing(cuda, _EVENTS, owner)
        self._milliseconds = cuda.get_elapsed_time
        self._least: dict[float, float] = {}

    def read(self, events: list[Any], queued: Sequence[float], sizes: Sequence[float]) -> list[float]:
        """Each product's seconds, from complete events and when the host queued them. It takes them back."""
        if len(self._least) > _SIZES_KEPT:
            self._least = {}
        seconds, known = [], self._least
        for at, size in enumerate(sizes):
            gap = self._milliseconds(events[at], events[at + 1]) / 1e3
            least = known[size] = min(gap, _FORGETTING * known.get(size, gap)) or gap
            seconds.append(least if queued[at + 1] - queued[at] > _HOST_BOUND * gap else gap)
        self.events.extend(events)
        return seconds
