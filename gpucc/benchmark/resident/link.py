"""Parities against copies, where shards cannot move in time: real processes that pause, on a slow link.

The rival is this same engine with the parities' storage spent on plain copies. So it has the same tasks and
deadlines, and starts a backup task wherever a late stripe has a copy.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil

import gpucc
from gpucc.benchmark import Row, at_most
from gpucc.benchmark.child import MIB, in_fresh_process, slow_link
from gpucc.benchmark.pools import faults_expected
from gpucc.benchmark.resident.use import Use, held, sent, settle
from gpucc.benchmark.rows import BenchSettings
from gpucc.benchmark.timing import Timed
from gpucc.methods.resident.layout import Spares
from gpucc.workers.dask.connect import open_cluster

if TYPE_CHECKING:
    from distributed import Client

WORKERS, SURVIVE = 10, 2
# Each worker is stopped for about 5% of the time, as in the simulated pools.
PAUSES_PER_SECOND, SHORTEST_PAUSE, LONGEST_PAUSE = 0.15, 0.05, 1.0
OURS, RIVAL = "gpucc", "copies in the same storage"
SPARES: dict[str, Spares] = {OURS: "parities", RIVAL: "some copies", "full replication": "copies"}

Pause = tuple[float, float, int]  # its start, its end and the worker


def link(settings: BenchSettings) -> Iterator[Row]:
    """W @ x on ten Dask workers that pause by SIGSTOP, on a 1 Gbit link"""
    if (prefix := slow_link()) is None:
        why = (
            "no network namespace could be made; it takes Linux, unshare, iproute2, and the right to use them"
        )
        yield Row("skipped", 0, "products", note=why)
        return
    settings.progress("measuring in a network namespace")
    yield from map(Row.from_json, in_fresh_process(_rows, settings.quick, prefix=prefix))


def schedule(seed: int, seconds: float, workers: int) -> list[Pause]:
    """For each worker, pauses of log-uniform length with exponential gaps."""
    rng, pauses = np.random.default_rng(seed), []
    for worker in range(workers):
        end = 0.0
        while (start := end + rng.exponential(1 / PAUSES_PER_SECOND)) < seconds:
            end = start + SHORTEST_PAUSE * (LONGEST_PAUSE / SHORTEST_PAUSE) ** rng.random()
            pauses.append((start, end, worker))
    return pauses


@contextmanager
def pausing(victims: Sequence[psutil.Process], pauses: Sequence[Pause]) -> Iterator[None]:
    began, over = time.monotonic(), threading.Event()

    def act() -> None:
        for when, stop, worker in sorted(
            (t, t == start, w) for start, end, w in pauses for t in (start, end)
        ):
            if over.wait(max(0, began + when - time.monotonic())):
                break
            victims[worker].suspend() if stop else victims[worker].resume()

    thread = threading.Thread(target=act, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        for victim in victims:
            victim.resume()


def _rows(quick: bool) -> list[dict[str, Any]]:
    with faults_expected():
        return [row.to_json() for row in _measure(BenchSettings(quick))]


def _measure(settings: BenchSettings) -> Iterator[Row]:
    from gpucc.frontend.resident import make_resident

    n, workers, rounds, seconds = (512, 5, 1, 0.5) if settings.quick else (6144, WORKERS, 6, 4.0)
    use = Use(n)
    with open_cluster("local", workers) as client, ExitStack() as stack:
        from gpucc.workers.dask.local import processes

        victims, engines = list(processes(client).values()), {}
        contenders: dict[str, Callable[[Any], Any]] = {}
        for name, spares in SPARES.items():
            engine = engines[name] = stack.enter_context(gpucc.Engine(gpucc.dask_workers(client)))
            session = engine._session  # noqa: SLF001  (the rival is not part of the public interface)
            contenders[name] = make_resident(session, use.a, SURVIVE, False, spares).dot
        contenders["dask.array"] = _dask_array(client, use.a)
        timings = {name: Timed(name) for name in contenders}
        for name, multiply in contenders.items():
            use.time(multiply, Timed(name), 5 if settings.quick else 20)
        for turn in range(rounds):  # each meets the same pauses
            for name in list(contenders)[:: -1 if turn % 2 else 1]:
                with pausing(victims, schedule(turn, seconds, workers)):
                    use.keep_on(contenders[name], timings[name], seconds)
        stored = {name: sum(held(engine)) / use.a.nbytes for name, engine in engines.items()}
        yield from _comparisons(timings, stored | {"dask.array": 1.0}, settings)
        on_master = use.time(use.a.dot, Timed("NumPy, with all of W on the master"), 20)
        yield Row.compare("median", timings[OURS], on_master)
        yield from _losses(use, engines[OURS], contenders[OURS], victims, settings)


def _comparisons(
    timings: dict[str, Timed], stored: dict[str, float], settings: BenchSettings
) -> Iterator[Row]:
    ours = timings[OURS]
    for name, timing in timings.items():
        for case, percent, bound in [("99th percentile", 99, 0.4), ("median", 50, 1.1)] * (name != OURS):
            mine, theirs = (float(np.percentile(t.seconds, percent)) for t in (ours, timing))
            target = settings.target(at_most(bound)) if name == RIVAL else None
            note = f"of {len(ours.seconds):,} and {len(timing.seconds):,} products" * (percent == 99)
            yield Row(case, mine, "s", theirs, name, error=ours.error, target=target, note=note)
        if name != OURS:
            yield Row("storage", stored[OURS], "× W", stored[name], name)


def _losses(
    use: Use,
    engine: gpucc.Engine,
    multiply: Callable[[Any], Any],
    victims: Sequence[psutil.Process],
    settings: BenchSettings,
) -> Iterator[Row]:
    """The first product after ``SURVIVE`` workers are frozen, or killed. Each round has other victims."""
    rounds = 1 if settings.quick else len(victims) // SURVIVE
    for fate in "frozen", "killed":
        healthy, first, moved = Timed("a healthy product"), Timed(fate), 0
        for turn in range(rounds):
            use.time(multiply, healthy, 20)
            lost, before = victims[SURVIVE * turn : SURVIVE * (turn + 1)], sent(engine)
            for victim in lost:
                victim.suspend() if fate == "frozen" else victim.kill()
            use.time(multiply, first)
            moved += sent(engine) - before
            if fate == "frozen":
                for victim in lost:
                    victim.resume()
            elif turn + 1 < rounds:
                settle(engine, partial(use.keep_on, multiply, Timed("while they are replaced")))
        case, target = f"the product that meets {SURVIVE} {fate} workers", settings.target(at_most(3))
        slowest = f"slowest of {rounds}: {max(first.seconds) / healthy.median:.2f} ×" * (rounds > 1)
        yield Row.compare(case, first, healthy, target=target, note=slowest)
        yield Row(
            "shards sent before its answer", moved / MIB, "MiB", target=settings.target(at_most(0, "ours"))
        )


def _dask_array(client: Client, a: Any) -> Callable[[Any], Any]:
    """One block of rows persisted on each worker."""
    import dask.array as da

    blocks = np.array_split(a, len(addresses := list(client.nthreads())))
    futures = [client.scatter(x, workers=[w], direct=True) for x, w in zip(blocks, addresses, strict=True)]
    parts = [da.from_delayed(future, x.shape, x.dtype) for future, x in zip(futures, blocks, strict=True)]
    matrix = client.persist(da.concatenate(parts))
    return lambda x: matrix.map_blocks(np.dot, x, chunks=(matrix.chunks[0], 1), dtype=a.dtype).compute(
        scheduler=client
    )
