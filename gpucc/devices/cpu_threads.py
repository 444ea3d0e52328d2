"""Work on host memory, shared out among threads that last as long as it does."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import threads
from gpucc.devices.host import core_count

_BYTES_PER_THREAD = 6 << 20  # measured: less traffic than this does not repay starting a thread
# The others are guessed.
_MOST_THREADS = 16  # so many saturate any memory
_BAND_BYTES = 256 << 10  # of each array; smaller bands would have the threads queue for the GIL
_UNBUFFERED = 64  # NumPy copies rows that are shorter than its buffer, which nearly doubles a sum's time


def in_threads(run: Callable[[int], object], count: int) -> None:
    """Call ``run(0)`` here, and the others of ``range(count)`` beside it if there can be threads."""
    errors: list[Exception] = []

    def in_thread(index: int) -> None:
        try:
            run(index)
        except Exception as error:
            errors.append(error)

    started = []
    try:
        for index in range(1, count):
            try:
                started.append(threads.start(partial(in_thread, index), "gpucc-kernel"))
            except threads.NoThreads:
                run(index)
        run(0)
    finally:
        for thread in started:
            thread.join()
    if errors:
        raise errors[0]


def in_parallel(run: Callable[[int, int], object], size: int, nbytes: int, most: int | None = None) -> None:
    """Call ``run(lo, hi)`` on parts of ``range(size)``, in as many threads as the traffic deserves."""
    if (parts := min(nbytes // _BYTES_PER_THREAD, _MOST_THREADS)) < 2:
        run(0, size)
        return
    parts = min(parts, most or core_count())
    in_threads(lambda index: run(size * index // parts, size * (index + 1) // parts), parts)


def in_bands(work: Callable[[slice], object], like: NDArray[Any], count: int, most: int) -> None:
    """Call ``work`` on bands of rows of ``count`` such matrices, so that all its steps find them in cache."""
    step = max(1, _BAND_BYTES // like[0].nbytes)

    def run(lo: int, hi: int) -> None:
        with np.errstate(all="ignore"):  # it restores the buffer's size too
            np.setbufsize(_UNBUFFERED)
            for top in range(lo, hi, step):
                work(slice(top, min(top + step, hi)))

    in_parallel(run, len(like), count * like.nbytes, most)
