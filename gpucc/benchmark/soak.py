"""A long run of small jobs on real worker processes that die, freeze, lie, leave and join."""

from __future__ import annotations

import gc
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

import gpucc
from gpucc.benchmark import Row, at_most
from gpucc.benchmark.rows import BenchSettings
from gpucc.workers.dask.connect import open_cluster

if TYPE_CHECKING:
    from distributed import Client

    from gpucc.benchmark.chaos import Chaos

Matrix = NDArray[Any]

ENGINES: list[dict[str, Any]] = [
    {},
    {"code": gpucc.Systematic(2), "redundancy": 1.5},
    {"code": gpucc.Entangled(2, (2, 1)), "policy": "optimal"},
]
DTYPES = ("float64", "float64", "float64", "float32", "complex128", "int64")
TOLERANCES = {"d": 1e-12, "f": 2e-5}  # the promise, relative to ‖row of A‖·‖column of B‖
LARGEST = 96  # of a job's three dimensions
WINDOW = 8  # jobs in flight
ROUNDS = 5  # the first fills the caches, and is the base for growth
RESIDENT_SHARE, CANCELLED_SHARE = 0.15, 0.02


class Footprint(NamedTuple):
    """What is held between rounds, with the cluster at its first size."""

    engine_mib: float  # this process, which also runs the scheduler and the nannies
    engine_threads: int
    worker_mib: float
    worker_threads: int


@dataclass
class SoakRecord:
    checked: int = 0
    worst: float = 0.0  # error, as a share of the tolerance
    longest: float = 0.0  # seconds
    wrong: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)  # a hang ends as a timeout
    faults: dict[str, int] = field(default_factory=dict)
    liars: set[str] = field(default_factory=set)
    set_aside: set[str] = field(default_factory=set)
    footprints: list[Footprint] = field(default_factory=list)


class Pending(NamedTuple):
    number: int
    job: gpucc.Job
    a: Matrix
    b: Matrix


def draw(rng: np.random.Generator, rows: int, columns: int, dtype: str) -> Matrix:
    if dtype == "int64":
        return rng.integers(-(2**20), 2**20, (rows, columns))
    x = rng.standard_normal((rows, columns))
    if dtype == "complex128":
        x = x + 1j * rng.standard_normal(x.shape)
    if rng.random() < 0.2:  # badly scaled lines, where a check is most apt to raise a false alarm
        x *= 10 ** rng.uniform(-3, 3, (rows, 1)) * 10 ** rng.uniform(-3, 3, columns)
    return np.asarray(x, dtype, order="F" if rng.random() < 0.2 else "C")


def share_of_tolerance(c: Matrix, a: Matrix, b: Matrix) -> float:
    """The worst entry's error against NumPy, over what is promised. Integers must be exact."""
    if c.shape != (len(a), b.shape[1]) or c.dtype != a.dtype:
        return np.inf
    if c.dtype.kind == "i":
        return 0.0 if np.array_equal(c, a @ b) else np.inf
    a, b = (x.astype(np.promote_types(x.dtype, np.float64)) for x in (a, b))
    errors = abs(c - a @ b) / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    return float(np.nan_to_num(errors.max(), nan=np.inf)) / TOLERANCES[c.dtype.char.lower()]


class Soak:
    """The seed fixes the operands and the order and times of the faults. Which tasks they meet is chance."""

    def __init__(self, client: Client, engines: list[gpucc.Engine], chaos: Chaos, seed: int) -> None:
        self.record = SoakRecord()
        self._client, self._engines, self._chaos = client, engines, chaos
        self._rng = np.random.default_rng([seed, 0])
        self._deck: list[str] = []

    def round(self, numbers: range, gap: int) -> None:
        """Run some jobs, with a fault in every ``gap`` of them, and then let everything settle."""
        rng, window = self._rng, deque[Pending]()
        events = self._schedule(numbers, gap)
        w = draw(rng, LARGEST, LARGEST, "float64")
        with ExitStack() as stack:
            residents = [stack.enter_context(engine.resident(w)) for engine in self._engines]
            for number in numbers:
                for event in events.get(number, ()):
                    event()
                which, (m, k, n) = rng.integers(len(self._engines)), rng.integers(1, LARGEST + 1, 3)
                if rng.random() < RESIDENT_SHARE:
                    a, b = w, draw(rng, LARGEST, n, "float64")
                    job = self._engines[which].submit(residents[which], b)
                else:
                    dtype = str(rng.choice(DTYPES))
                    a, b = draw(rng, m, k, dtype), draw(rng, k, n, dtype)
                    job = self._engines[which].submit(a, b)
                window.append(Pending(number, job, a, b))
                if rng.random() < CANCELLED_SHARE:  # one more job, which is given up under way
                    extra = self._engines[which].submit(a, b)
                    self._judge(window.popleft())
                    extra.cancel()
                while len(window) > (WINDOW if number != numbers[-1] else 0):
                    self._judge(window.popleft())
        self._chaos.heal()
        self.record.footprints.append(self._footprint())

    def _schedule(self, numbers: range, gap: int) -> dict[int, list[Callable[[], None]]]:
        from gpucc.benchmark.chaos import FAULTS

        chaos, events = self._chaos, dict[int, list[Callable[[], None]]]()
        for start in numbers[::gap]:
            self._deck = self._deck or list(map(str, self._rng.permutation(FAULTS)))
            fault, at = self._deck.pop(), start + int(self._rng.integers(WINDOW, gap))
            # Waiting for workers drains the window, so that comes early: a fault should meet running jobs.
            events.setdefault(at - WINDOW, []).append(chaos.prepare)
            events.setdefault(at, []).append(partial(chaos.strike, fault))
            events.setdefault(at + int(self._rng.integers(gap // 2, 2 * gap)), []).append(chaos.cure)
        return events

    def _judge(self, pending: Pending) -> None:
        from gpucc.benchmark.chaos import PATIENCE

        record, (number, job, a, b) = self.record, pending
        name = f"job {number} ({a.dtype}, {a.shape} by {b.shape})"
        try:
            share = share_of_tolerance(job.result(2 * PATIENCE), a, b)
        except (Exception, CancelledError) as error:
            record.failed.append(f"{name} raised {error!r}")
            return
        assert job.report is not None
        record.checked += 1
        record.worst, record.longest = max(record.worst, share), max(record.longest, job.report.seconds)
        if share > 1:
            record.wrong.append(f"{name} erred by {share:.3g} times the tolerance: {job.report}")

    def _footprint(self) -> Footprint:
        from gpucc.benchmark.chaos import holdings, wait_until
        from gpucc.workers.dask.local import processes

        idle = (len(self._engines), 0, 0)
        wait_until(lambda: set(self._client.run(holdings).values()) == {idle}, "the workers to hold nothing")
        here, there = psutil.Process(), processes(self._client)[self._chaos.witness]
        gc.collect()
        time.sleep(0.5)  # for the threads of the workers that have just gone
        sizes = [process.memory_info().rss / 2**20 for process in (here, there)]
        return Footprint(sizes[0], here.num_threads(), sizes[1], there.num_threads())


def run(
    jobs: int, gap: int, seed: int = 0, progress: Callable[[str], None] = lambda step: None
) -> SoakRecord:
    """Soak a new local cluster. Three engines with ``verify=True`` share it."""
    with ExitStack() as stack:
        client = stack.enter_context(open_cluster("local"))
        from gpucc.benchmark.chaos import PATIENCE, Chaos

        # Every fault would be logged. With a handler, only a caller who has asked for logs sees them.
        logger, silence = logging.getLogger("gpucc"), logging.NullHandler()
        logger.addHandler(silence)
        stack.callback(logger.removeHandler, silence)
        workers = gpucc.dask_workers(client)
        engines = [
            stack.enter_context(gpucc.Engine(workers, verify=True, timeout=PATIENCE, **settings))
            for settings in ENGINES
        ]
        chaos = Chaos(client, engines, np.random.default_rng([seed, 1]))
        soak = Soak(client, engines, chaos, seed)
        for turn in range(ROUNDS):
            progress(f"round {turn + 1} of {ROUNDS}")
            soak.round(range(jobs * turn // ROUNDS, jobs * (turn + 1) // ROUNDS), gap)
        record = soak.record
        record.faults, record.liars = dict(chaos.dealt), chaos.liars
        record.set_aside = {w.name for e in engines for w in e.stats().workers if w.state == "set aside"}
    return record


def soak(settings: BenchSettings) -> Iterator[Row]:
    """Small jobs on four local Dask workers, under seeded random faults"""
    record = run(*((400, 40) if settings.quick else (10_000, 100)), progress=settings.progress)
    none, alarms = at_most(0, "ours"), sorted(record.set_aside - record.liars)
    faults = ", ".join(f"{count} {fault}" for fault, count in sorted(record.faults.items()))
    yield Row("answers checked against NumPy", record.checked, "")
    yield Row("faults", sum(record.faults.values()), "", note=faults)
    yield Row(
        "wrong answers", len(record.wrong), "", target=none, note=f"worst: {record.worst:.2g} of the bound"
    )
    yield Row("jobs that failed or hung", len(record.failed), "", target=none)
    yield Row("false alarms", len(alarms), "", target=none)
    yield Row("liars set aside", len(record.set_aside & record.liars), "", len(record.liars), "liars")
    yield Row("longest job", record.longest, "s")
    names = "engine's memory", "engine's threads", "one worker's memory", "one worker's threads"
    for name, series in zip(names, zip(*record.footprints, strict=True), strict=True):
        unit, flat = ("MiB", at_most(1.1)) if "memory" in name else ("", at_most(4, "excess"))
        note = "by round: " + ", ".join(f"{value:.0f}" for value in series)
        yield Row(name, series[-1], unit, series[0], "after round 1", target=settings.target(flat), note=note)
    if problems := [*record.wrong, *record.failed, *(f"{name} was honest, yet set aside" for name in alarms)]:
        raise gpucc.GpuccError(f"the soak found {len(problems)} problems; the first: {problems[0]}")


SCENARIOS = {"soak": soak}
