"""One product at a time, in turns with ``cupy.matmul``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from gpucc import Engine, Entangled, MatDot, PolyDot, Strassen, Systematic, Worker
from gpucc.benchmark.answers import FLOATS, narrow_types
from gpucc.benchmark.gpu.problem import (
    CUPY,
    GPU,
    SIZES,
    Faults,
    GpuProblem,
    race,
    refuse_tf32,
    relative_error,
    rounds,
    sizes,
    wide_product,
)
from gpucc.benchmark.gpu.stragglers import equal_shares
from gpucc.benchmark.rows import BenchSettings, Row, Target, at_most
from gpucc.benchmark.timing import TOLERANCES
from gpucc.codes import Code
from gpucc.devices import Array, get_device, gpu_count
from gpucc.errors import DeviceError

TILES = Systematic(4)
CODES = None, TILES, PolyDot(1, 4), PolyDot(2, 2), Entangled(2, 2), MatDot(2)  # None: the defaults
HELD_TO_TARGET = CODES[:3]
STREAMS = 2  # one product's last wave of thread blocks then overlaps the next one's first
THERE_AND_BACK = ", from the host and back"
EVERY_SIZE = 512, 1024, 2048, 4096, 8192, 16384
SLOW, TOO_SLOW = 0.1, 2.5  # guessed: seconds for a product that gets fewer rounds, and for one that gets none
HOLDERS, COLUMNS = 4, (1, 64, 512)  # of a resident matrix, and of what it multiplies


def every_size(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """The defaults in each type, at each size that memory and time allow"""
    refuse_tf32()
    chosen = [size] if size else EVERY_SIZE[:2] if settings.quick else EVERY_SIZE
    dtypes = [FLOATS[0], *narrow_types(device), np.dtype(np.int32), *FLOATS[1:]]
    expected = dict.fromkeys(dtypes, 0.0)  # seconds at the next size, for the types that go on
    faults = Faults(settings, device)
    for n in chosen:
        for dtype in list(expected):
            pace = replace(settings, quick=True) if expected.pop(dtype) > SLOW else settings
            with faults.spared(f"{dtype}, N = {n}"):
                row = _versus_cupy(pace, GpuProblem(device, n, dtype), None)
                seconds = 8 * max(row.ours, row.peer or 0)
                if n != chosen[-1] and (lack := _lack(device, 2 * n, dtype, seconds)):
                    row = replace(row, note=f"{row.note}; larger sizes need too much {lack}")
                else:
                    expected[dtype] = seconds
                yield row
    faults.raise_any()


def _lack(device: str, n: int, dtype: np.dtype[Any], seconds: float) -> str | None:
    # Guessed: the operands, the result, the copies that either side may widen, and the check's.
    on_gpu, on_host = n * n * (4 * dtype.itemsize + 32), n * n * (2 * dtype.itemsize + 8)
    if on_gpu > get_device(device).available_memory() or on_host > psutil.virtual_memory().available:
        return "memory"
    return "time" if seconds > TOO_SLOW else None


def codes(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """The defaults, and codes on two streams of one GPU"""
    chosen = sizes(settings, device, size)
    # Most cards are many times slower in float64, so it gets the smallest size alone.
    for n, dtype in [*((n, "float32") for n in chosen), (chosen[0], "float64")]:
        problem = GpuProblem(device, n, dtype)
        for code in CODES:
            held = code in HELD_TO_TARGET and (dtype, n) == ("float32", SIZES[-1])
            yield _versus_cupy(settings, problem, code, target=at_most(1.05) if held else None)
    narrow = [(kind, False) for kind in narrow_types(device)]
    for kind, on_host in [(np.dtype(np.float32), True), *narrow]:
        problem = GpuProblem(device, chosen[-1], kind)
        for code in None, TILES:
            yield _versus_cupy(settings, problem, code, on_host=on_host)


def strassen(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """Strassen's algorithm as a code, on two streams of one GPU"""
    chosen = sizes(settings, device, size)
    for n, dtype in [(chosen[0], "float64"), *((n, "float32") for n in chosen[-2:])]:
        problem = GpuProblem(device, n, dtype)
        for levels in 1, 2:
            yield _versus_cupy(settings, problem, Strassen(levels))


def several(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """All the GPUs, beside cupy.matmul on one"""
    if gpu_count() < 2:
        raise DeviceError(f"gpu-several needs two GPUs, and this process sees {gpu_count()}; leave it out")
    workers = [Worker(f"cuda:{index}") for index in range(gpu_count())]
    for n in sizes(settings, device, size):
        problem = GpuProblem(device, n)
        for code, on_host in (None, False), (TILES, False), (PolyDot(1, 4), False), (None, True):
            row = _versus_cupy(settings, problem, code, on_host=on_host, workers=workers)
            yield replace(row, case=f"{len(workers)} GPUs, {row.case}")


def resident(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """A resident matrix on four workers of one GPU, with parities for the loss of one"""
    refuse_tf32()
    n = sizes(settings, device, size)[-1]
    problem, (share, pool) = GpuProblem(device, n), equal_shares(device, HOLDERS)
    gpu, a, (host_a, host_b) = problem.device, problem.pair[0], problem.host_pair

    def check(expected: NDArray[Any], c: Array) -> float:
        return relative_error(c.get(), expected, TOLERANCES[4])

    # Without a code, workers that are plain streams would get no shards.
    engine = Engine([Worker(device, share=share)] * HOLDERS, code=TILES)
    with engine, gpu.activate(), engine.resident(a) as w:
        for columns in sorted({min(columns, n) for columns in COLUMNS}):
            case = f"W @ x, float32, N = {n}, x of {n} × {columns}"
            settings.progress(case)
            host_x = host_b[:, :columns].copy()
            x, expected = gpu.xp.asarray(host_x), wide_product(host_a, host_x.astype(np.float64))
            contenders = {"gpucc": partial(matmul, w, x), CUPY: partial(gpu.xp.matmul, a, x)}
            timings = race(gpu, contenders, rounds(settings), partial(check, expected))
            yield Row.compare(case, timings["gpucc"], timings[CUPY], note=pool)


def _versus_cupy(
    settings: BenchSettings,
    problem: GpuProblem,
    code: Code | None,
    *,
    on_host: bool = False,
    target: Target | None = None,
    workers: Sequence[Worker] = (),
) -> Row:
    xp, pair = problem.device.xp, problem.pair
    workers = workers or [Worker(problem.device.name)] * (STREAMS if code else 1)
    case = f"{f'{code}, Ω = 1' if code else 'defaults'}, {problem.dtype}, N = {len(pair[0])}"
    case += THERE_AND_BACK * on_host
    settings.progress(case)

    def by_cupy() -> Array:
        return xp.matmul(*map(xp.asarray, problem.host_pair)).get() if on_host else xp.matmul(*pair)

    with Engine(workers, code=code, redundancy=1.0) if code else Engine(workers) as engine:
        by_gpucc = partial(engine.matmul, *(problem.host_pair if on_host else pair))
        ours, peer = problem.race({"gpucc": by_gpucc, CUPY: by_cupy}, rounds(settings))
        route = "" if engine.stats().jobs else ", multiplied directly"
    if on_host and route:  # a direct product is taken where its operands lie
        case = case.replace(THERE_AND_BACK, ", left on the CPU by gpucc")
    unit = "TOP/s" if problem.dtype.kind == "i" else "TFLOP/s"
    note = f"{problem.tflops(ours):.3g} against {problem.tflops(peer):.3g} {unit}{route}"
    return Row.compare(case, ours, peer, target=target and settings.target(target), note=note)
