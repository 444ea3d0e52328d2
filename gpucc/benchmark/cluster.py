"""gpucc beside dask.array on one Dask cluster, whose workers are healthy, frozen or throttled."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

import gpucc
from gpucc.benchmark import Row, at_most, checker, interleave, operands
from gpucc.benchmark.rows import BenchSettings, at_least
from gpucc.benchmark.throttle import throttled
from gpucc.benchmark.timing import Timed, wall_clock
from gpucc.blas import use_threads
from gpucc.workers.dask.connect import open_cluster

if TYPE_CHECKING:
    import psutil
    from distributed import Client

Matrix = NDArray[Any]
Grid = tuple[int, int]  # blocks along the outer dimensions, and along the inner one

GRIDS = [(2, 2), (2, 1), (4, 1), (4, 2)]
SHARES = (0.5, 0.5, 0.2, 0.1)  # of a core
EQUAL_SPLIT = {"code": gpucc.Uncoded(2), "redundancy": 1.0, "policy": "uniform", "reinforce": False}


def dask_product(
    client: Client, a: Matrix, b: Matrix, grid: Grid, *, scatter: bool = False, cap: float | None = None
) -> Matrix:
    """``a @ b`` by dask.array. The operands travel in the graph, or are scattered straight to the workers."""
    import dask.array as da

    def distribute(x: Matrix, rows: int, columns: int) -> Any:
        h, w = len(x) // rows, x.shape[1] // columns
        if not scatter:
            return da.from_array(x, (h, w), name=False)  # without a name, Dask would hash the values
        blocks = [x[i * h : (i + 1) * h, j * w : (j + 1) * w] for i in range(rows) for j in range(columns)]
        parts = [da.from_delayed(f, (h, w), x.dtype) for f in client.scatter(blocks, direct=True, hash=False)]
        return da.block([parts[i * columns : (i + 1) * columns] for i in range(rows)])

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        product = distribute(a, *grid) @ distribute(b, *grid[::-1])
        if cap is None:
            return product.compute(scheduler=client)
        future = client.compute(product)
        return future.result(timeout=cap)


def best_grid(product: Callable[[Grid], Matrix], settings: BenchSettings) -> Grid:
    grids = GRIDS[:2] if settings.quick else GRIDS
    return min(grids, key=lambda grid: wall_clock(partial(product, grid))[1])


def healthy(settings: BenchSettings) -> Iterator[Row]:
    """A healthy Dask cluster, NumPy arrays in and out"""
    n = 1024 if settings.quick else 4096
    a, b = operands(n)
    with open_cluster(settings.cluster or "local") as client:
        workers = gpucc.dask_workers(client)
        peers = {
            "dask.array": partial(dask_product, client, a, b),
            "dask.array, scattered": partial(dask_product, client, a, b, scatter=True),
        }
        dask_product(client, *operands(64), GRIDS[-1])  # the workers import dask.array
        settings.progress("choosing dask.array's chunks")
        grids = {name: best_grid(product, settings) for name, product in peers.items()}
        settings.progress("timing")
        with gpucc.Engine(workers) as engine:
            contenders = {"ours": partial(engine.matmul, a, b)}
            contenders |= {name: partial(peers[name], grid) for name, grid in grids.items()}
            engine.matmul(a, b)  # the peers are warm already
            timings = interleave(
                contenders, rounds=2 if settings.quick else 4, check=checker(a, b), warmups=0
            )
    for name, (outer, inner) in grids.items():
        yield Row.compare(
            f"N = {n}, {len(workers)} workers",
            timings["ours"],
            timings[name],
            target=settings.target(at_most(0.8)) if name == "dask.array" else None,
            note=f"its best chunks: {n // outer} × {n // inner}",
        )


@contextmanager
def freezing(process: psutil.Process, after: float = 0.0) -> Iterator[threading.Timer]:
    timer = threading.Timer(after, process.suspend)
    timer.start()
    try:
        yield timer
    finally:
        timer.cancel()
        timer.join()
        process.resume()


def frozen(settings: BenchSettings) -> Iterator[Row]:
    """One of four local Dask workers frozen by SIGSTOP"""
    n, rounds, cap = (1024, 1, 2.0) if settings.quick else (4096, 3, 15.0)
    a, b = operands(n)
    check = checker(a, b)
    well, meeting, noticed = Timed("ours, healthy"), Timed("meeting"), Timed("noticed")

    # Always a cluster of our own: other people's workers are not ours to freeze.
    with open_cluster("local") as client:
        from gpucc.workers.dask.local import processes

        victims = list(processes(client).values())
        with gpucc.Engine(gpucc.dask_workers(client)) as engine:

            def run(timing: Timed) -> None:
                c, seconds = wall_clock(partial(engine.matmul, a, b))
                timing.seconds.append(seconds)
                timing.record_error(check(c))

            for turn in range(rounds):
                settings.progress(f"freeze {turn + 1} of {rounds}")
                run(Timed("warming up, or taking the last victim back"))
                run(well)
                # Each round freezes another worker, and later in the job.
                with freezing(victims[turn], 0.8 * well.median * turn / rounds) as timer:
                    run(meeting)
                    timer.join()
                    run(noticed)

        settings.progress("dask.array with a worker frozen")
        product = partial(dask_product, client, a, b, GRIDS[0])
        dask_product(client, *operands(64), GRIDS[-1])  # the workers import dask.array
        with freezing(victims[0]) as timer:
            timer.join()
            try:
                c, seconds = wall_clock(partial(product, cap=cap))
                check(c)
            except TimeoutError:
                seconds = None

    worst = f"slowest: {max(meeting.seconds) / well.median:.2f} ×"
    yield Row.compare(f"N = {n}, once noticed", noticed, well, target=settings.target(at_most(1.5)))
    yield Row.compare(f"N = {n}, meeting it", meeting, well, target=settings.target(at_most(3)), note=worst)
    note = f"dask.array had not returned after {cap:g} s" if seconds is None else ""
    yield Row(f"N = {n}, meeting it", meeting.median, "s", seconds, "dask.array", note=note)


def unequal(settings: BenchSettings) -> Iterator[Row]:
    """Four local Dask workers held to 50, 50, 20 and 10% of a core"""
    n, rounds = (512, 1) if settings.quick else (3072, 9)
    a, b = operands(n)
    check = checker(a, b)

    def on_one_core() -> Matrix:
        with use_threads(1):
            return a @ b

    def share(case: str, options: dict[str, Any], rounds: int, warmups: int) -> Row:
        settings.progress(case)
        with gpucc.Engine(workers, **options) as engine:
            contenders: dict[str, Callable[[], Matrix]] = {"ours": partial(engine.matmul, a, b)}
            contenders["their pooled rate"] = on_one_core
            ours, core = interleave(contenders, rounds=rounds, check=check, warmups=warmups).values()
        row, gflop = Row.compare(f"N = {n}, {case}", ours, core), 2e-9 * n**3
        return replace(row, ours=gflop / ours.median, peer=sum(SHARES) * gflop / core.median, unit="GFLOP/s")

    with open_cluster("local", len(SHARES), threads=1) as client:
        from gpucc.workers.dask.local import processes

        workers, pids = gpucc.dask_workers(client), [process.pid for process in processes(client).values()]
        with throttled(dict(zip(pids, SHARES, strict=True))):
            defaults = share("defaults", {}, rounds, 2)
            equal = share("an equal split", EQUAL_SPLIT, min(rounds, 2), 0)
    yield replace(defaults, target=settings.target(at_least(0.75)))
    yield equal


SCENARIOS = {"cluster-healthy": healthy, "cluster-frozen": frozen, "cluster-unequal": unequal}
