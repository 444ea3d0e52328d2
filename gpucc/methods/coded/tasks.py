"""A coded product in flight, and its tasks. Once submitted, only the coordinator changes it."""

from __future__ import annotations

import itertools
import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple

from gpucc.codes import Point, Scheme
from gpucc.core.reports import TaskRecord
from gpucc.core.shapes import Shape, task_cost, whole_cost
from gpucc.devices import CPU, Buffer, Device
from gpucc.errors import DeviceError
from gpucc.methods.coded.assignment import Assigner, Outstanding
from gpucc.methods.coded.encoder import Encoder
from gpucc.methods.coded.tiling import layout_of
from gpucc.scheduling.messages import Run
from gpucc.tasks.members import Member
from gpucc.verify.scaling import Scanned
from gpucc.workers.base import Outcome, Work

NEW_RESULT = object()

job_numbers = itertools.count()


class Result(NamedTuple):
    buffer: Buffer
    task: Task
    in_place: bool  # written straight into C


class Progress(NamedTuple):
    """The state of a product when it may be decodable, for the caller's thread to read at leisure."""

    results: dict[Point, Result]
    writers: bool  # whether an unfinished task may yet write into the product's C
    finished: Counter[int]  # by worker
    issued: int
    reinforcing: int


class Product:
    def __init__(
        self,
        scheme: Scheme,
        left: Encoder,
        right: Encoder,
        points: Sequence[Point],
    ) -> None:
        self.number = next(job_numbers)
        self.scheme, self.left, self.right = scheme, left, right
        self.intake, self.device, self.dtype = right.intake, right.device, right.dtype
        self.shape = Shape._make((*left.shape, right.shape[2]))
        self.cost = task_cost(scheme, self.shape, self.dtype)
        self.flops_per_term = whole_cost(Shape(1, 1, 1, 1), self.dtype).flops
        self.layout = layout_of(scheme, self.shape)
        self.assigner = Assigner(scheme, points)
        # Progress, errors, workers that were plainly wrong and, if it ``announces``, news of each result.
        self.mailbox: SimpleQueue[Any] = SimpleQueue()
        self.announces = False
        self.results: dict[Point, Result] = {}
        self.running: dict[int, Task] = {}
        self.finished: Counter[int] = Counter()
        self.closed = False
        self.began = time.perf_counter()
        self.tiles_in: SimpleQueue[bool] = SimpleQueue()  # told once every plain tile has its result
        self._issued: list[Task] = []
        self._out: Buffer | None = None
        self._writers: set[Point] = set()
        self._written: set[Point] = set()

    def scanned(self) -> Scanned:
        return Scanned(self.left.buffer, self.right.buffer, self.left.lines, self.right.lines)

    def new_output(self) -> Buffer:
        with self.device.activate():
            return self.device.adopt(self.device.xp.empty((*self.shape[:2], self.shape.n), self.dtype))

    def allocate(self) -> Buffer:
        """A C for the tasks to write their tiles into."""
        self._out = self.new_output()
        return self._out

    def new_task(self, run: Run, member: Member, device: Device | None, outstanding: Outstanding) -> Task:
        local = device is self.device
        point = self.assigner.assign(
            run.worker, self.results, outstanding, extra=run.reinforcing, remote=not local
        )
        task = self.running[run.task] = Task(run.task, member, self, point, run.reinforcing)
        self._issued.append(task)
        # Each tile of C is given out once, so two tasks never write the same one.
        window = self.layout.windows.get(point)
        writes = (device or CPU) is self.device and not run.reinforcing and point not in self._written
        if self._out is not None and window and writes:
            self._writers.add(point)
            self._written.add(point)
            task.out = self._out.view(*window)
        return task

    def release(self, task: Task, *, started: bool) -> None:
        """The task has certainly stopped writing, or never began."""
        if task.out is not None:
            self._writers.discard(task.point)
            if not started:
                self._written.discard(task.point)

    def note_tiles(self) -> None:
        if self.announces:
            self.mailbox.put(NEW_RESULT)
        tiles = self.scheme.tiles
        if 0 < len(tiles) <= len(self.results) and tiles.keys() <= self.results.keys():
            self.tiles_in.put(True)

    def progress(self) -> Progress:
        self._out = None  # C is the caller's from here on
        reinforcing = sum([task.reinforcing for task in self._issued])
        return Progress(
            dict(self.results), bool(self._writers), self.finished.copy(), len(self._issued), reinforcing
        )

    def trace(self, used: Mapping[Point, Result]) -> list[TaskRecord]:
        """Every task as it stands now. Any thread may ask."""
        now, decoded = time.perf_counter(), {result.task for result in used.values()}
        records = []
        for task in list(self._issued):
            end, fate = task.ended or now, "used" if task in decoded else task.fate
            start = min(task.began or end, end)
            records.append(TaskRecord(task.member.number, self.number, start, end, fate, task.reinforcing))
        return records

    def close(self) -> None:
        self.closed = True
        self._out = None
        self.results = {}


class Task:
    """One block product on its way through a worker."""

    __slots__ = (
        "_claim", "began", "ended", "expected", "fate", "handed", "member", "number", "out", "point",
        "product", "reinforcing",
    )  # fmt: skip

    def __init__(
        self, number: int, member: Member, product: Product, point: Point, reinforcing: bool
    ) -> None:
        self.number, self.member = number, member
        self.product: Product | None = product  # None once the task is written off
        self.point = point
        self.reinforcing = reinforcing
        self.out: Buffer | None = None
        self.handed = time.perf_counter()
        self.began: float | None = None
        self.ended: float | None = None
        self.fate = "unfinished"
        self.expected: tuple[int, ...] = ()  # the result's shape
        self._claim = threading.Lock()

    def claim(self) -> bool:
        return self._claim.acquire(blocking=False)

    def prepare(self) -> Work:
        self.began = time.perf_counter()
        product, out = self.product, self.out
        if product is None:
            raise RuntimeError("the task was written off")
        batch, m, k, n = product.layout.tiles.get(self.point, product.layout.coded)
        self.expected, flops = (batch, m, n), product.flops_per_term * (batch * m * k * n)
        a, b = product.left.shard(self.point), product.right.shard(self.point)
        return Work(a, b, out, flops, self.handed, product.right.dense)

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
