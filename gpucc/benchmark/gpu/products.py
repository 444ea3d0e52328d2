"""One product at a time, in turns with ``cupy.matmul``."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpucc import Engine, Entangled, MatDot, PolyDot, Systematic, Worker
from gpucc.benchmark.gpu.problem import CUPY, GPU, SIZES, GpuProblem, rounds, sizes
from gpucc.benchmark.rows import BenchSettings, Row, Target, at_most
from gpucc.codes import Code
from gpucc.devices import Array
from gpucc.devices.cuda.inventory import narrow_types

TILES = Systematic(4)
CODES = None, TILES, PolyDot(1, 4), PolyDot(2, 2), Entangled(2, 2), MatDot(2)  # None: the defaults
HELD_TO_TARGET = CODES[:3]
STREAMS = 2  # one product's last wave of thread blocks then overlaps the next one's first


def codes(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """The defaults, and codes on two streams of one GPU"""
    chosen = sizes(settings, device, size)
    # Most cards are many times slower in float64, so it gets the smallest size alone.
    for n, dtype in [*((n, "float32") for n in chosen), (chosen[0], "float64")]:
        problem = GpuProblem(device, n, dtype)
        for code in CODES:
            held = code in HELD_TO_TARGET and (dtype, n) == ("float32", SIZES[-1])
            yield _versus_cupy(settings, problem, code, target=at_most(1.05) if held else None)
    for kind, on_host in [(np.dtype(np.float32), True), *((narrow, False) for narrow in narrow_types())]:
        problem = GpuProblem(device, chosen[-1], kind)
        for code in None, TILES:
            yield _versus_cupy(settings, problem, code, on_host=on_host)


def _versus_cupy(
    settings: BenchSettings,
    problem: GpuProblem,
    code: Code | None,
    *,
    on_host: bool = False,
    target: Target | None = None,
) -> Row:
    xp, worker, pair = problem.device.xp, Worker(problem.device.name), problem.pair
    case = f"{f'{code}, Ω = 1' if code else 'defaults'}, {problem.dtype}, N = {len(pair[0])}"
    case += ", from the host and back" * on_host
    settings.progress(case)

    def by_cupy() -> Array:
        return xp.matmul(*map(xp.asarray, problem.host_pair)).get() if on_host else xp.matmul(*pair)

    with Engine([worker] * STREAMS, code=code, redundancy=1.0) if code else Engine([worker]) as engine:
        by_gpucc = partial(engine.matmul, *(problem.host_pair if on_host else pair))
        ours, peer = problem.race({"gpucc": by_gpucc, CUPY: by_cupy}, rounds(settings))
        route = "" if engine.stats().jobs else ", multiplied directly"
    unit = "TOP/s" if problem.dtype.kind == "i" else "TFLOP/s"
    note = f"{problem.tflops(ours):.3g} against {problem.tflops(peer):.3g} {unit}{route}"
    return Row.compare(case, ours, peer, target=target and settings.target(target), note=note)
