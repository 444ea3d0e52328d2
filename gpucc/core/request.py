"""All that a plan depends on: the engine's settings, its workers, the product, and what has been measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpucc.codes import Code
from gpucc.core.shapes import Shape, TaskCost
from gpucc.scheduling import WorkerView

HOST = "cpu"
ACCURACIES = ("componentwise", "normwise", "reproducible")


class Settings(NamedTuple):
    code: Code | None = None  # None: automatic
    redundancy: float | None = None
    policy: str = "adaptive"
    reinforce: bool = True
    arrival_rate: float | None = None
    verify: bool = False
    memory_limit: int | None = None
    timeout: float | None = None
    margin: float = 2.0
    accuracy: str = "componentwise"


class Hardware(NamedTuple):
    """Where the workers are. It does not change while an engine lives."""

    devices: tuple[str, ...] = ()  # of those in this process
    local: bool = False  # all are in this process
    plain: bool = False  # all are mere threads, so no better placed than the caller
    cpu_workers: int = 0  # how many share this machine's cores
    cores: int = 1
    elastic: bool = False  # more workers may join during a product


class Request(NamedTuple):
    """One product."""

    shape: Shape
    dtype: np.dtype[Any]  # of the result
    types: tuple[np.dtype[Any], np.dtype[Any]]  # of A and B
    in_place: tuple[bool, bool] = (True, True)  # whether BLAS could read each as it lies
    source: str = HOST  # the device that holds them
    has_out: bool = False  # C goes into the caller's array, so it need never be whole in memory
    resident: bool = False  # A is
    symmetric: bool = False  # B is a view of A's transpose
    streamed: bool = False  # other jobs may overlap it
    open_loop: bool = False  # it arrived without waiting on them, so the arrival rate applies
    # The operands' type, if it is float16, bfloat16 or int8 and tensor cores' sums will do for the result.
    narrow: np.dtype[Any] | None = None

    # What the operands' values have shown, if the route called for a look at them.
    magnitudes: tuple[int, int] | None = None  # of integers
    repeats: bool = False  # both have lines of nearly equal entries, whose sums round badly
    structured: bool = (
        False  # many entries of C are far smaller than their lines, so decoding would drown them
    )
    overlap: float = 1.0  # what ``(|A||B|)ᵢⱼ / (‖aᵢ‖‖bⱼ‖)`` seldom falls below
    balanced: bool = True  # no complex line is nearly real, or nearly imaginary
    unsuited: bool = False  # to Strassen's algorithm as a direct route, for any other reason

    # What earlier products, or earlier attempts at this one, have settled.
    code: Code | None = None
    speculative: bool = False  # a GPU may begin before the host has seen whether the operands are ordinary
    double: bool = False  # the operands round too badly for single precision
    memory_cap: int | None = None  # memory ran out
    alone: bool = False  # no thread can run


class Speeds(NamedTuple):
    """Of the host, on the threads that BLAS may use."""

    threads: int
    rate: float  # operations a second
    bandwidth: float  # bytes a second, read or written by a sum
    warm: bool = False  # an earlier product has left its temporary memory, so more are likely to follow


class Readings(Protocol):
    """What is known now of the workers and the devices. A direct plan asks nothing of the workers."""

    def home(self, request: Request) -> str:
        """The device that would encode and decode."""

    def capacity(self, request: Request, home: str) -> int:
        """Bytes of working memory there. Raises ``CapacityError`` if not even the result fits."""

    def task_limit(self) -> float:
        """The most bytes that a task's operands and product may take on a worker."""

    def speeds(self, dtype: np.dtype[Any], flops: float) -> Speeds | None:
        """None if they cannot be measured, or the products so far, with one of ``flops``, do not repay it."""

    def workers(self) -> int:
        """How many are present."""

    def pauses(self) -> bool:
        """Whether any has paused lately."""

    def version(self) -> int:
        """It changes whenever a worker comes, goes, becomes overdue or recovers."""

    def observe(self, sizes: Sequence[float | None]) -> tuple[list[list[WorkerView]], float | None]:
        """The workers as timed at tasks of each size, and the arrival rate."""

    def split(self, tasks: int, cost: TaskCost, workers: Sequence[int] | None) -> tuple[int, ...]:
        """How many of these tasks the scheduler would give each worker now."""
