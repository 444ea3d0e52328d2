"""A run of jobs through an engine, as a stream or one at a time. Answers are checked off the clock."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from typing import Any

from gpucc import Engine
from gpucc.benchmark.contest import Sample
from gpucc.benchmark.timing import checker, operands, wall_clock


class Workload:
    """Two products of one shape in alternation, so that a stale or misplaced answer shows."""

    def __init__(self, m: int, k: int | None = None, n: int | None = None) -> None:
        self.pairs = [operands(m, k, n, seed=seed) for seed in range(2)]
        self.flops = 2.0 * self.pairs[0][0].size * self.pairs[0][1].shape[1]
        self._checks = [checker(a, b) for a, b in self.pairs]

    def stream(
        self, engine: Engine, jobs: int, delivered: Callable[[int], None] = lambda count: None
    ) -> Sample:
        """The seconds a job, from the first submission to the last delivery. ``delivered`` hears of each."""
        answers = []
        start = time.perf_counter()
        for answer in engine.map(islice(cycle(self.pairs), jobs)):
            answers.append(answer)
            delivered(len(answers))
        return Sample([(time.perf_counter() - start) / jobs], self._worst_error(answers))

    def singly(
        self, engine: Engine, jobs: int, delivered: Callable[[int], None] = lambda count: None
    ) -> Sample:
        """Each job's seconds. The next starts at once, so a worker that is still busy or paused stays so."""
        answers, seconds = [], []
        for pair in islice(cycle(self.pairs), jobs):
            answer, elapsed = wall_clock(partial(engine.matmul, *pair))
            answers.append(answer)
            seconds.append(elapsed)
            delivered(len(answers))
        return Sample(seconds, self._worst_error(answers))

    def _worst_error(self, answers: list[Any]) -> float:
        return max(check(answer) for check, answer in zip(cycle(self._checks), answers))
