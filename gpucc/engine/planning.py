"""Choosing the code, the redundancy and the workers for a product."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Code, Systematic
from gpucc.engine.crew import Crew
from gpucc.engine.plan import Shape, task_count
from gpucc.engine.settings import Settings


class Choice(NamedTuple):
    code: Code
    redundancy: float
    workers: tuple[int, ...] | None = None  # None: all
    delay: float | None = None


class Planner:
    def __init__(self, settings: Settings, crew: Crew) -> None:
        self._settings, self._crew = settings, crew

    def choose(self, shape: Shape, dtype: np.dtype[Any], *, streamed: bool) -> Choice:
        return self.rank(shape, dtype, streamed=streamed)[0]

    def rank(self, shape: Shape, dtype: np.dtype[Any], *, streamed: bool) -> list[Choice]:
        code = self._settings.code or Systematic((min(shape.m, 4), min(shape.n, 4)))
        return [Choice(code, self._settings.redundancy or 1.0)]
