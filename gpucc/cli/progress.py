"""A progress bar on stderr that leaves nothing behind, and stays silent unless stderr is a terminal."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)


class Bar(NamedTuple):
    advance: Callable[[], None]
    step: Callable[[str], None]  # says what is going on now


class ShareBar(NamedTuple):
    watch: Callable[[float, float], None]  # takes the share that earlier runs did, and the share that is done
    step: Callable[[str], None]


@contextmanager
def progress_bar(name: str, total: int, done: int = 0) -> Iterator[Bar]:
    with _progress(MofNCompleteColumn()) as progress:
        task = progress.add_task(name, total=total, completed=done)
        yield Bar(
            lambda: progress.advance(task), lambda text: progress.update(task, description=f"{name}: {text}")
        )


@contextmanager
def share_bar(name: str) -> Iterator[ShareBar]:
    """A bar with the time left, which it reckons from this run's pace so far."""
    with _progress(TaskProgressColumn()) as progress:
        task, began = progress.add_task(name, total=1.0), time.monotonic()

        def step(text: str) -> None:
            progress.update(task, description=f"{name}: {text}")

        def watch(kept: float, done: float) -> None:
            nonlocal began
            if done <= kept:
                began = time.monotonic()
            progress.update(task, completed=done)
            step(time_left(time.monotonic() - began, kept, done))

        yield ShareBar(watch, step)


def time_left(seconds: float, kept: float, done: float) -> str:
    if done <= kept:
        return "multiplying"
    return f"{timedelta(seconds=round(seconds * (1 - done) / (done - kept)))} left"


def _progress(amount: ProgressColumn) -> Progress:
    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # Rich 13 ends even a disabled bar with a newline
    return Progress(
        BarColumn(20),
        amount,
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=2,  # drawing holds the GIL, beside whatever is being timed
        disable=not console.is_terminal,
    )
