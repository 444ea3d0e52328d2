"""The tasks of one coded GEMM: which point each computes, from which shards, and where its tile goes."""

from __future__ import annotations

from functools import partial

from gpucc.codes import Point
from gpucc.devices import CPU, Buffer
from gpucc.methods.coded.assignment import Assigner
from gpucc.methods.coded.encoder import Encoder
from gpucc.methods.coded.tiling import Layout
from gpucc.tasks.state import Task, Vacancy
from gpucc.verify.scaling import Scanned
from gpucc.workers.base import Work


class CodedTasks:
    """The coordinator asks it for tasks, and the workers' threads for their work."""

    def __init__(self, layout: Layout, left: Encoder, right: Encoder) -> None:
        self.layout, self.left, self.right, self.device = layout, left, right, right.device
        self.scheme, self.shape, self.dtype = layout.scheme, layout.shape, layout.dtype
        self.assigner = Assigner(self.scheme, layout.points)
        # A C for the tasks to write their tiles into. Fixed bits need the same call of BLAS everywhere.
        self.out = self.new_output() if self.scheme.systematic and not right.fixed_bits else None
        self._writers: dict[Point, Task] = {}
        self._scanned: Scanned | None = None

    def scanned(self) -> Scanned:
        if self._scanned is None:
            self._scanned = Scanned(self.left.buffer, self.right.buffer, self.left.lines, self.right.lines)
        return self._scanned

    def new_output(self) -> Buffer:
        return self.device.new_result((*self.shape[:2], self.shape.n), self.dtype)

    def next_task(self, vacancy: Vacancy) -> Task:
        member, reinforcing, owner, outstanding = vacancy
        device = member.executor and member.executor.device
        point = self.assigner.assign(
            member.number, owner.results, outstanding, extra=reinforcing, remote=device is not self.device
        )
        writes = self.out and (device or CPU) is self.device and not (reinforcing or owner.offered)
        out = self._window(point) if writes else None
        result, flops = self.layout.tiles.get(point, self.layout.coded)
        task = Task(
            point,
            member,
            partial(self._work, out, flops),
            reinforcing=reinforcing,
            expected=result,
            intake=None if device is self.device else self.right.intake,
            in_place=out is not None,
        )
        if out is not None:
            self._writers[point] = task
        return task

    def _window(self, point: Point) -> Buffer | None:
        """A tile of C is given out again only if its task never began, so two never write the same one."""
        out, window, earlier = self.out, self.layout.windows.get(point), self._writers.get(point)
        if out is None or window is None or (earlier and (earlier.writing or earlier.fate == "unused")):
            return None
        return out.view(*window)

    def _work(self, out: Buffer | None, flops: float, task: Task) -> Work:
        a, b = self.left.shard(task.key), self.right.shard(task.key)
        return Work(a, b, out, flops, task.handed, self.right.fixed_bits)
