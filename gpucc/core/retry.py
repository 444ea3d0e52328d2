"""The one way in which an attempt at a product asks for another plan."""

from __future__ import annotations

from gpucc.core.request import Ban, Request
from gpucc.errors import AccuracyError


class Retry(Exception):
    """The next plan must do without what this bans. ``note`` goes into the report."""

    def __init__(self, *bans: Ban | str, note: str = "", memory_cap: int | None = None) -> None:
        self.bans, self.note, self.memory_cap = frozenset(bans), note, memory_cap

    def applied_to(self, request: Request) -> Request:
        """One that bans nothing new is an error, which bounds the number of attempts."""
        if self.bans <= request.bans:
            raise AccuracyError(
                f"no way is left to take this product within the promise ({self.note or set(self.bans)}); "
                "multiply it in a wider dtype"
            )
        caps = [cap for cap in (request.memory_cap, self.memory_cap) if cap is not None]
        return request._replace(bans=request.bans | self.bans, memory_cap=min(caps, default=None))


def rounds_badly(*, narrow: bool) -> Retry:
    """For a result that has missed the promise, when no worker is to blame.

    Tensor cores cut their sums short, so if they read the blocks as a ``narrow`` type, float32 may yet do.
    """
    bans = Ban.DECODING, Ban.SHARDS, Ban.NARROW if narrow else Ban.SINGLE
    return Retry(*bans, note="these operands round badly, so plain tiles gave the result")
