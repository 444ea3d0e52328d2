"""A simulation of a 1 TB stored product, with the planner's blocks and costs that are measured here."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import gpucc
from gpucc import simulation
from gpucc.benchmark.rows import BenchSettings, Row
from gpucc.benchmark.stored import CHUNK, folder_of
from gpucc.delay.model import Candidate
from gpucc.simulation.summary import run_once
from gpucc.stored.panels import PanelRequest, StoreLayout, plan_panels

N = 200 * CHUNK  # A, B and C hold 1.007 TB in float64
MEMORY = 2 << 30  # of each worker
POOLS, STORE_RATES = (100, 1000), (1e10, 1e11)
_SHIFT = 0.9  # the share of a block's time that does not vary


class Costs(NamedTuple):
    flops: float  # of a worker with one core, reading and writing included
    master_seconds: float  # for each block
    error: float


class Simulated(NamedTuple):
    seconds: float
    bounds: dict[str, float]  # the time that each resource alone would need
    blocks: int
    traffic: float  # bytes to and from the store


def terabyte(settings: BenchSettings) -> Iterator[Row]:
    """A 1 TB product on 100 and 1,000 workers (a simulation)"""
    settings.progress("measuring the costs")
    costs = measure(1024 if settings.quick else 4096)
    yield Row("measured: a worker with one core", costs.flops / 1e9, "GFLOP/s", error=costs.error)
    yield Row("measured: the master's time for a block", costs.master_seconds, "s", error=costs.error)
    for workers in POOLS:
        settings.progress(f"simulating {workers} workers")
        for rate in STORE_RATES:
            found = simulate(costs, workers, rate)
            limit = max(found.bounds, key=found.bounds.__getitem__)
            case = f"simulated: {workers:,} workers, a store of {rate / 1e9:g} GB/s"
            note = f"{found.blocks:,} blocks, {found.traffic / 1e12:.0f} TB moved"
            yield Row(case, found.seconds, "s", found.bounds[limit], f"{limit} alone", note=note)
        after = simulate(costs, workers, rate, dies_at=found.seconds / 2)
        yield Row("simulated: the same, and one dies halfway", after.seconds, "s", found.seconds, "none dies")


def measure(n: int) -> Costs:
    """On a real worker process. The master's time includes that of Dask's scheduler, which it hosts."""
    from gpucc.workers.dask.local import local_cluster, processes

    with local_cluster(1, threads_per_worker=1) as client:
        with (
            folder_of(n // 4, n // 128) as small,
            gpucc.Engine(gpucc.dask_workers(client), memory_limit=n**2 // 8) as engine,
        ):
            blocks = engine.plan(small.a, small.b, small.c).pieces
            began = time.process_time()
            engine.matmul(small.a, small.b, small.c)
            master, error = (time.process_time() - began) / blocks, small.check()
        with (
            folder_of(n) as large,
            gpucc.Engine(gpucc.dask_workers(client), memory_limit=16 * n**2 + (64 << 20)) as engine,
        ):
            # Its processor time, since here its reader and its writer could use another core.
            (worker,) = processes(client).values()
            began = sum(worker.cpu_times()[:2])
            engine.matmul(large.a, large.b, large.c)
            seconds = sum(worker.cpu_times()[:2]) - began
            return Costs(2 * n**3 / seconds, master, max(error, large.check()))


def simulate(costs: Costs, workers: int, store_rate: float, dies_at: float = math.inf) -> Simulated:
    """Each block is a job of one task. A worker reads as it multiplies, with an even share of the store."""
    dtype = np.dtype(float)
    layout = StoreLayout((N, N), dtype, (CHUNK, CHUNK))
    request = PanelRequest(layout, layout, layout, dtype, MEMORY, False, workers=workers, workers_write=True)
    panels = plan_panels(request)
    blocks, flops, traffic = len(panels.blocks((N, N), False)), 2.0 * N**3, panels.bytes_read + 8.0 * N**2
    bounds = {
        "the arithmetic": flops / (workers * costs.flops),
        "the store": traffic / store_rate,
        "the master": blocks * costs.master_seconds,
    }
    rate = flops / workers / max(bounds["the arithmetic"], bounds["the store"])
    machine = simulation.Machine(rate, distribution="shifted-exponential", shift=_SHIFT)
    cluster = simulation.Cluster(
        (replace(machine, dies_at=dies_at), *[machine] * (workers - 1)),
        (Candidate("block", 1, 1, flops / blocks, encode_seconds=costs.master_seconds),),
        simulation.Arrivals(blocks, times=(0.0,) * blocks),
    )
    return Simulated(run_once(cluster, simulation.StudySettings()).seconds, bounds, blocks, traffic)


SCENARIOS = {"stored-terabyte": terabyte}
