"""The engine's workers, and what has become of each."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass

from gpucc.engine.product import Product, Task
from gpucc.engine.reports import WorkerStats
from gpucc.scheduling import WorkerView
from gpucc.workers.base import Executor
from gpucc.workers.loop import WorkerLoop

log = logging.getLogger("gpucc")


@dataclass(eq=False)
class Member:
    number: int
    executor: Executor
    loop: WorkerLoop[Task]
    gone: str | None = None  # "lost" or "set aside"
    reason: str = ""
    done: int = 0
    wasted: int = 0

    def __str__(self) -> str:
        return f"worker {self.number} ({self.executor.name})"

    def retire(self) -> None:
        self.loop.stop()
        try:
            self.executor.close()
        except Exception:
            log.debug("%s did not close cleanly", self, exc_info=True)

    def stats(self, view: WorkerView) -> WorkerStats:
        gflops = view.rate / 1e9 if view.rate and self.done else None
        state = self.gone or view.state
        return WorkerStats(
            self.executor.name, state, gflops, view.link_rate, view.queued, self.done, self.wasted
        )


def account(members: Iterable[Member], product: Product, tasks: dict[int, Task]) -> str:
    """Who did what for a product, for an error message."""
    now = time.perf_counter()
    began = {task.worker: task.began for task in reversed(tasks.values()) if task.began is not None}
    lines = [f"It had {len(product.results)} of the {product.scheme.threshold} results that it needs."]
    for member in members:
        if member.gone:
            status = f"{member.gone}: {member.reason}"
        elif (since := began.get(member.number)) is not None:
            status = f"no answer to its task for {now - since:.1f} s"
        else:
            status = "idle"
        lines.append(f"  {member}: finished {product.finished[member.number]} tasks; {status}")
    return "\n".join(lines)
