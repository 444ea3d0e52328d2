"""A coded product in flight, and its tasks. Once submitted, only the control thread changes it."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple

from gpucc.codes import Point, Scheme
from gpucc.devices import Buffer
from gpucc.engine.binding import Binder
from gpucc.engine.layout import layout_of
from gpucc.engine.operand import Operand
from gpucc.engine.plan import Shape, task_cost, whole_cost
from gpucc.engine.reports import TaskRecord
from gpucc.errors import DeviceError
from gpucc.workers.base import Executor, Outcome, Work


class Result(NamedTuple):
    buffer: Buffer
    worker: int
    in_place: bool  # written straight into C
    record: TaskRecord | None


class Harvest(NamedTuple):
    """The state of a product when it may be decodable, for the caller's thread to read at leisure."""

    results: dict[Point, Result]
    writers: bool  # whether an unfinished task may yet write into the product's C
    finished: tuple[int, ...]  # by worker
    issued: int
    reinforcing: int


class Product:
    def __init__(
        self,
        scheme: Scheme,
        left: Operand,
        right: Operand,
        points: Sequence[Point],
        out: Buffer | None,
        homes: Mapping[int, Sequence[Point]] | None = None,
    ) -> None:
        self.scheme, self.left, self.right = scheme, left, right
        self.intake = right.intake
        self.shape = Shape.of(left.buffer.array, right.buffer.array)
        self.dtype = right.buffer.array.dtype
        self.cost = task_cost(scheme, self.shape, self.dtype)
        self.layout = layout_of(scheme, self.shape)
        self.binder = Binder(scheme, points, homes)
        self.mailbox: SimpleQueue[Any] = SimpleQueue()  # harvests and errors
        self.results: dict[Point, Result] = {}
        self.running: dict[int, Task] = {}
        self.finished: Counter[int] = Counter()
        self.issued = 0
        self.reinforcing = 0
        self.closed = False
        self._out = out
        self._writers: set[Point] = set()
        self._written: set[Point] = set()

    def window(self, point: Point, executor: Executor) -> Buffer | None:
        """The tile of C for a task to write. Each is given out once, so two tasks never share one."""
        out, window = self._out, self.layout.windows.get(point)
        if out is None or window is None or executor.device is not out.device or point in self._written:
            return None
        self._writers.add(point)
        self._written.add(point)
        return out.view(*window)

    def release(self, task: Task, *, started: bool) -> None:
        """The task has certainly stopped writing, or never began."""
        if task.out is not None:
            self._writers.discard(task.point)
            if not started:
                self._written.discard(task.point)

    def harvest(self, workers: int) -> Harvest:
        self._out = None  # C is the caller's from here on
        finished = tuple(self.finished[worker] for worker in range(workers))
        return Harvest(dict(self.results), bool(self._writers), finished, self.issued, self.reinforcing)

    def close(self) -> None:
        self.closed = True
        self._out = None
        self.results = {}


class Task:
    """One block product on its way through a worker."""

    __slots__ = (
        "_claim",
        "began",
        "expected",
        "handed",
        "job",
        "number",
        "out",
        "point",
        "product",
        "reinforcing",
        "worker",
    )

    def __init__(
        self, number: int, job: int, worker: int, product: Product, point: Point, reinforcing: bool
    ) -> None:
        self.number, self.job, self.worker = number, job, worker
        self.product: Product | None = product  # None once the task is written off
        self.point = point
        self.reinforcing = reinforcing
        self.out: Buffer | None = None
        self.handed = time.perf_counter()
        self.began: float | None = None
        self.expected: tuple[int, ...] = ()  # the result's shape
        self._claim = threading.Lock()

    def claim(self) -> bool:
        return self._claim.acquire(blocking=False)

    def prepare(self) -> Work:
        self.began = time.perf_counter()
        product, out = self.product, self.out
        if product is None:
            raise RuntimeError("the task was written off")
        shape = product.layout.tiles.get(self.point, product.layout.coded)
        self.expected = shape.batch, shape.m, shape.n
        flops = whole_cost(shape, product.dtype).flops
        return Work(product.left.shard(self.point), product.right.shard(self.point), out, flops, self.handed)

    def collect(self, outcome: Outcome) -> Outcome:
        """Copies between devices thus overlap the other products, and do not queue up behind the last."""
        product = self.product
        if product is None or outcome.product.device is product.intake.device:
            return outcome
        if product.closed or self.flaw(outcome, product):
            return outcome
        try:
            return outcome._replace(product=product.intake.fetch(outcome.product))
        except DeviceError:
            if product.intake.device.failed:  # the job's trouble, and not this worker's
                return outcome
            raise

    def flaw(self, outcome: Outcome, product: Product) -> str | None:
        """What is plainly wrong with a result, if anything."""
        array = outcome.product.array
        shape, dtype = getattr(array, "shape", None), getattr(array, "dtype", None)
        if shape == self.expected and dtype == product.dtype:
            return None
        return f"it returned {dtype} {shape} for {product.dtype} {self.expected}"
