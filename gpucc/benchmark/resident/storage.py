"""What a resident matrix takes on real worker processes, and on the master."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import gpucc
from gpucc.benchmark import Row, at_most, checker
from gpucc.benchmark.child import MIB, in_fresh_process, watching_memory
from gpucc.benchmark.resident.use import SETTLED_SECONDS, Use, held, settle
from gpucc.benchmark.rows import BenchSettings
from gpucc.benchmark.timing import Timed
from gpucc.workers.dask.connect import open_cluster

if TYPE_CHECKING:
    from distributed import Client

WORKERS = 6


def storage(settings: BenchSettings) -> Iterator[Row]:
    """Memory for a resident matrix on six equal Dask workers"""
    n = 1024 if settings.quick else 6144
    use = Use(n)
    with open_cluster("local", WORKERS) as client:  # other people's workers are not ours to harm
        for survive in [1] if settings.quick else [1, 2]:
            engine = gpucc.Engine(gpucc.dask_workers(client))
            with engine, engine.resident(use.a, survive=survive) as w:
                timing = Timed("ours")
                run = partial(use.keep_on, w.dot, timing)
                for history in ["at first"] if settings.quick else ["at first", "after faults"]:
                    settings.progress(case := f"survive={survive}, {history}")
                    if history == "after faults":
                        _faults(client, run)
                    settle(engine, run, 0.3 if settings.quick else SETTLED_SECONDS)
                    shares = held(engine)
                    least = use.a.nbytes / MIB / (WORKERS - survive)
                    for what, ours, count, bound in ("in all", sum, WORKERS, 1.1), ("fullest", max, 1, 1.5):
                        peer = f"W × {count} / {WORKERS - survive}"
                        figures = ours(shares) / MIB, "MiB", count * least, peer, None, timing.error
                        yield Row(f"{case}: {what}", *figures, settings.target(at_most(bound)))
    for mapped in [True] if settings.quick else [False, True]:
        settings.progress(
            case := f"the master's peak, copy=False, {'a memory map' if mapped else 'an array'}"
        )
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := str(Path(folder, "w.npy")), use.a)
            growth, error = in_fresh_process(_growth, path, mapped)
        target = settings.target(at_most(0.25))
        yield Row(case, growth, "MiB", use.a.nbytes / MIB, "W", error=error, target=target)


def _faults(client: Client, run: Callable[[float], None]) -> None:
    """Two workers are killed, two freeze for long, the pool shrinks to one, and the others return in turn."""
    from gpucc.workers.dask.local import processes

    victims = list(processes(client).values())
    for victim in victims[:2]:
        victim.kill()
        run(0.3)
    for victim in victims[2:4]:
        victim.suspend()
    run(5)
    for victim in victims[2:4]:
        victim.resume()
    for count in range(1, WORKERS + 1):
        client.cluster.scale(count)
        run(1.5)
    client.wait_for_workers(WORKERS, timeout=60)


def _growth(path: str, mapped: bool) -> list[float]:
    """In MiB, over loading and some products either way, once the libraries are loaded."""
    with open_cluster("local", WORKERS) as client, gpucc.Engine(gpucc.dask_workers(client)) as engine:
        engine.resident(np.eye(64)).release()
        a = np.load(path, mmap_mode="r" if mapped else None)
        x = np.random.default_rng(0).standard_normal((len(a), 1))
        with watching_memory() as readings, engine.resident(a, copy=False) as w:
            results = [(w @ x, w.T @ x) for _ in range(20)]
    check, check_transposed = checker(a, x), checker(a.T, x)
    return [max(readings) - readings[0], max(max(check(y), check_transposed(z)) for y, z in results)]
