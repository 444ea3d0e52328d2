"""A remote call as a job of one task, so that the scheduler treats it as it does any other.

It goes to the worker that should finish it first, and to another too if that one is late or lost.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable
from queue import SimpleQueue
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpucc.codes import Uncoded, scheme_of
from gpucc.core.shapes import Shape
from gpucc.devices import CPU, Device
from gpucc.errors import GpuccError
from gpucc.methods.coded.assignment import Outstanding
from gpucc.methods.coded.tasks import Product, Task
from gpucc.scheduling.messages import JobArrived, Run
from gpucc.tasks.control import Control
from gpucc.tasks.members import Member
from gpucc.workers.base import Outcome, RemoteCall


class ErrandJob(Product):
    """``errand`` is given a number that no other attempt has. Its task's ``Progress`` goes to ``mailbox``."""

    def __init__(
        self,
        errand: Callable[[int], RemoteCall],
        shape: Shape,
        dtype: np.dtype[Any],
        mailbox: SimpleQueue[Any],
    ) -> None:
        # The operands are elsewhere, so of their encoders there is only what gives the task's cost.
        left, right = (
            SimpleNamespace(shape=(shape.batch, *sides), dtype=dtype, device=CPU, intake=None)
            for sides in (shape[1:3], shape[2:])
        )
        super().__init__(scheme_of(Uncoded(1)), left, right, [0])  # type: ignore[arg-type]
        self.errand, self.mailbox = errand, mailbox

    def submit(self, control: Control, order: int, workers: tuple[int, ...] | None = None) -> None:
        flops, a, b, c = self.cost
        arrival = JobArrived(self.number, 1, 1, flops, a + b, c, order, workers, purge=True)
        control.post(control.coordinator.submit, self, arrival)
        if control.coordinator.stopped:
            raise GpuccError(control.coordinator.stopped)

    def new_task(self, run: Run, member: Member, device: Device | None, outstanding: Outstanding) -> Task:
        task = self.running[run.task] = ErrandTask(run, member, self)
        self._issued.append(task)
        return task


class ErrandTask(Task):
    __slots__ = ("attempt", "job")

    def __init__(self, run: Run, member: Member, job: ErrandJob) -> None:
        super().__init__(run.task, member, job, 0, run.reinforcing)
        self.job, self.attempt = job, secrets.randbits(64)

    def prepare(self) -> Any:
        self.began = time.perf_counter()
        return self.job.errand(self.attempt)

    def collect(self, outcome: Outcome) -> Outcome:
        return outcome

    def flaw(self, outcome: Outcome, product: Product) -> None:
        """Whoever sent the errand judges its answer."""
