"""What a scenario is given, and what it yields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from gpucc.benchmark.timing import Timed

Quantity = Literal["ratio", "ours", "excess"]


@dataclass(frozen=True)
class Target:
    """A bound on a row's ratio (ours / peer), on our figure, or on its excess (ours − peer)."""

    relation: Literal["≤", "≥"]
    bound: float
    of: Quantity


def at_most(bound: float, of: Quantity = "ratio") -> Target:
    return Target("≤", bound, of)


def at_least(bound: float, of: Quantity = "ratio") -> Target:
    return Target("≥", bound, of)


@dataclass(frozen=True)
class Row:
    """One comparison. ``ours`` and ``peer`` share the ``unit``, such as "s", "GFLOP/s" or "MiB"."""

    case: str
    ours: float
    unit: str
    peer: float | None = None  # None if there is no peer, or it did not finish
    peer_name: str = ""
    spread: float | None = None  # interquartile range of the rounds, as a share of their median
    error: float | None = None  # the worst relative error of our answers
    target: Target | None = None
    note: str = ""
    rounds: list[float] = field(default_factory=list)  # our figure in each, in ``unit``
    peer_rounds: list[float] = field(default_factory=list)

    @classmethod
    def compare(
        cls, case: str, ours: Timed, peer: Timed, *, target: Target | None = None, note: str = ""
    ) -> Row:
        """The median times of two contenders of one ``interleave``, with the wider of their spreads."""
        spreads = [timing.spread for timing in (ours, peer) if timing.spread is not None]
        spread = max(spreads, default=None)
        rounds = ours.seconds, peer.seconds
        return cls(case, ours.median, "s", peer.median, peer.name, spread, ours.error, target, note, *rounds)

    @property
    def ratio(self) -> float | None:
        return self.ours / self.peer if self.peer else None

    @property
    def excess(self) -> float | None:
        return None if self.peer is None else self.ours - self.peer

    @property
    def met(self) -> bool | None:
        """None without a target. A target that could not be measured is not met."""
        if self.target is None:
            return None
        value = getattr(self, self.target.of)
        if value is None:
            return False
        return bool(value <= self.target.bound if self.target.relation == "≤" else value >= self.target.bound)

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "ratio": self.ratio, "met": self.met}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Row:
        stored = {key: value for key, value in fields.items() if key not in ("ratio", "met")}
        stored["target"] = fields["target"] and Target(**fields["target"])
        return cls(**stored)


@dataclass(frozen=True)
class BenchSettings:
    """How the user asked for a scenario to be run."""

    quick: bool = False  # small sizes and few rounds: a few seconds for each scenario
    cluster: str | None = None  # "local" or a Dask scheduler's address
    progress: Callable[[str], None] = lambda step: None  # names the step that is about to start
    fault: Callable[[str], None] = lambda text: None  # hears at once of a case that failed, if others go on

    def target(self, target: Target) -> Target | None:
        """``target`` in a full run. Targets are stated at full size, so a quick run is not held to them."""
        return None if self.quick else target
