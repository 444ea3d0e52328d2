"""What the engine asks of a worker, and what it hands to one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

from gpucc.devices import Buffer, Device


class Shard:
    """One operand of a task, and the copies that workers hold of it.

    A shard lives as long as it may be needed: for one task if coded, for one job if it is a plain block
    (``shared``), until release if resident (``shared`` too). An executor files its copy in ``copies`` under a
    key of its own, and asks for ``buffer()`` only when it has none. Dropping the shard drops the copies, so
    the handle of a remote copy frees it when it is collected.
    """

    __slots__ = ("buffer", "copies", "shared")

    def __init__(self, buffer: Callable[[], Buffer], *, shared: bool = False) -> None:
        self.buffer = buffer
        self.shared = shared
        self.copies: dict[Hashable, Any] = {}


class Work(NamedTuple):
    """One block product, ready to run."""

    a: Shard
    b: Shard
    out: Buffer | None  # where the product belongs; only ever on the executor's own device
    flops: float
    handed: float  # when the task joined the worker's queue, by time.perf_counter


class Outcome(NamedTuple):
    """A finished block product."""

    product: Buffer  # complete; dense and row-major unless it is the work's ``out``
    seconds: float  # the worker's own time, without queueing or transfers
    link_bytes: int = 0
    link_seconds: float = 0.0


class Executor(ABC):
    """A worker's running half. One engine thread calls ``start`` and the waiters, in the tasks' order.

    Either may block for as long as the worker stalls. ``MemoryError`` fails the job and spares the worker;
    any other exception retires the worker.
    """

    name: str
    device: Device | None  # None when the worker is another process
    depth: int = 1  # how many tasks may be started before the first is awaited
    plain: bool = False  # just a thread of this process, so no better placed than the caller

    @abstractmethod
    def start(self, work: Work) -> Callable[[], Outcome]:
        """Begin a product, and return the function that waits for it."""

    @abstractmethod
    def close(self) -> None:
        """Release what the worker holds and wake any blocked call. Any thread; must not block for long."""


class WorkerSpec(ABC):
    """A description of a worker. It holds no state, so several engines may use one."""

    @abstractmethod
    def _open(self) -> Executor: ...


class Membership(Protocol):
    """The engine, as seen by a pool. Any thread may call it, and no call blocks."""

    def join(self, executor: Executor) -> None: ...

    def leave(self, executor: Executor, reason: str) -> None: ...


class WorkerPool(Sequence[WorkerSpec]):
    """Workers that come and go. As a sequence it lists those present when it was made."""

    @abstractmethod
    def _watch(self, members: Membership) -> Callable[[], None]:
        """Join the present workers now, and report changes until the returned function is called."""
