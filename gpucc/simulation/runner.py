"""Independent runs, spread over the cores once they have taken long enough to repay starting processes."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

T = TypeVar("T")


class Runner:
    """``progress`` is called after each run. The results do not depend on ``cores``."""

    def __init__(
        self, cores: int = 1, progress: Callable[[], object] = lambda: None, serial_seconds: float = 2.0
    ) -> None:
        self._cores, self._progress = cores, progress
        self._spread_at = time.perf_counter() + serial_seconds
        self._pool: ProcessPoolExecutor | None = None

    def map(self, run: Callable[[int], T], count: int) -> list[T]:
        """``run`` of each number below ``count``. It must be picklable."""
        results: list[T] = []
        while len(results) < count and (
            min(self._cores, count - len(results)) == 1 or time.perf_counter() < self._spread_at
        ):
            results.append(run(len(results)))
            self._progress()
        futures = [self._processes().submit(run, number) for number in range(len(results), count)]
        for future in futures:
            results.append(future.result())
            self._progress()
        return results

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _processes(self) -> ProcessPoolExecutor:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                self._cores, multiprocessing.get_context("spawn"), _follow_parent
            )
        return self._pool


def _follow_parent() -> None:
    """End with the parent however it ends, and on Ctrl-C at once and without a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
