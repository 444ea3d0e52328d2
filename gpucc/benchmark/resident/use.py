"""What the scenarios on real processes share."""

from __future__ import annotations

from collections.abc import Callable
from time import monotonic
from typing import Any

from numpy.typing import NDArray

from gpucc import Engine
from gpucc.benchmark import checker, operands
from gpucc.benchmark.timing import Timed, wall_clock

SETTLED_SECONDS = 3.0


class Use:
    """A square matrix, and products of it with one vector, each of which is checked."""

    def __init__(self, n: int) -> None:
        self.a, self._x = operands(n, n, 1)
        self._check = checker(self.a, self._x)

    def time(self, multiply: Callable[[NDArray[Any]], Any], timing: Timed, count: int = 1) -> Timed:
        for _ in range(count):
            y, seconds = wall_clock(lambda: multiply(self._x))
            timing.seconds.append(seconds)
            timing.record_error(self._check(y))
        return timing

    def keep_on(self, multiply: Callable[[NDArray[Any]], Any], timing: Timed, seconds: float) -> None:
        end = monotonic() + seconds
        while self.time(multiply, timing) and monotonic() < end:
            pass


def held(engine: Engine) -> list[int]:
    """Bytes, for each worker that is present."""
    return [worker.bytes_held for worker in engine.stats().workers if worker.state in ("live", "overdue")]


def sent(engine: Engine) -> int:
    return sum(worker.bytes_sent for worker in engine.stats().workers)


def settle(engine: Engine, run: Callable[[float], None], seconds: float = SETTLED_SECONDS) -> None:
    """Run products until no shard has been sent for so long."""
    for _ in range(10):
        before = sent(engine)
        run(seconds)
        if sent(engine) == before:
            break
