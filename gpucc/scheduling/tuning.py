"""The paper's parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gpucc.checks import number, whole
from gpucc.errors import SettingError


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The parameters of the estimators and of the paper's algorithms. The defaults suit most pools.

    Attributes:
        forgetting: α, the weight of a new task time in the estimates; 0 gives a plain mean.
        batch: Λ, the task times that are gathered for one update of the estimates.
        margin: Θ. Under a fixed policy and a known arrival rate, workers are selected until they serve
            1 + Θ times that rate. Infinity selects every valid worker.
        floor: The least share that Theorem 1 gives a worker.
        threshold: θ, the share of a job's expected rate that must be missing before Algorithm 2 acts.
        gflops: Declared speeds, in worker order. They stand until a worker has been timed.
    """

    forgetting: float = 0.05  # guessed
    batch: int = 1
    margin: float = 2.0  # guessed: as in the paper's simulations
    floor: float = 0.0
    threshold: float = 0.25  # guessed
    gflops: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name in "forgetting", "floor", "threshold":
            if number(name, getattr(self, name), least=0) > 1:
                raise SettingError(f"{name}={getattr(self, name)!r} is out of range; use a share from 0 to 1")
        whole("batch", self.batch, least=1)
        if self.margin != math.inf:
            number("margin", self.margin, least=0)
        if not isinstance(self.gflops, Iterable):
            raise SettingError(f"gflops={self.gflops!r} is not a list; give one speed for each worker")
        speeds = tuple(number(f"gflops[{i}]", speed) for i, speed in enumerate(self.gflops))
        object.__setattr__(self, "gflops", speeds)
