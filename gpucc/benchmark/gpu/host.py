"""What a product on a GPU costs the host: processor time in all threads, on tiny matrices."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from gpucc import Engine, PolyDot, Systematic, Worker
from gpucc.benchmark.gpu.problem import CUPY, GPU, GpuProblem
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import Timed, interleave
from gpucc.devices import Array
from gpucc.devices.cuda import launches
from gpucc.verify.scaling import Lines

N, STREAMS, TILES, LINES = 8, 4, 4, 8192
CALLS, ROUNDS = 40, 25  # in a round
BARE = "a bare loop over the streams"


def host(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """The host's processor time for a product on a GPU, whatever its size"""
    problem, rounds = GpuProblem(device, N), 3 if settings.quick else ROUNDS
    codes = {"tiles": Systematic(TILES), "more": Systematic(2 * TILES), "coded": PolyDot(1, TILES)}
    with ExitStack() as stack, problem.device.xp.cuda.Device(problem.pair[0].device.id):
        engines = {"direct": Engine([Worker(device)])}
        engines |= {
            name: Engine([Worker(device)] * STREAMS, code=codes[name], redundancy=1) for name in codes
        }
        engines["spread"] = Engine(
            [Worker(device)] * STREAMS, code=codes["tiles"], redundancy=1, policy="uniform"
        )
        calls: dict[str, Callable[[], Array]] = {
            name: partial(stack.enter_context(engines[name]).matmul, *problem.pair) for name in engines
        }
        peers: dict[str, Callable[[], Array]] = {
            CUPY: partial(problem.device.xp.matmul, *problem.pair),
            BARE: _bare_loop(problem),
        }
        timer = partial(_processor_time, problem.device.xp)
        times = interleave(calls | peers, rounds=rounds, check=problem.check, warmups=2, timer=timer)
    tasks = TILES**2
    yield Row.compare("a direct call", times["direct"], times[CUPY], target=settings.target(at_most(3)))
    yield Row.compare(f"{tasks} plain tiles", times["tiles"], times[BARE], target=settings.target(at_most(8)))
    yield Row.compare(f"{tasks} plain tiles, split uniformly", times["spread"], times[BARE])
    yield Row.compare(f"{codes['coded']}, {tasks} tasks", times["coded"], times[BARE])
    each = (times["more"].median - times["tiles"].median) / (3 * tasks)
    yield Row("each further tile", each, "s", times[BARE].median / tasks, BARE, error=times["more"].error)
    reading = _reading_lines(rounds)
    case, target = f"the work that grows with N, at N = {LINES}", settings.target(at_most(2e-4, "ours"))
    yield Row(case, reading.median, "s", spread=reading.spread, target=target, rounds=reading.seconds)


def _processor_time(xp: Any, call: Callable[[], Array]) -> tuple[Array, float]:
    """The wait for the GPU comes after the clock has stopped, since it would spin."""
    began = time.process_time()
    for _ in range(CALLS):
        c = call()
    seconds = (time.process_time() - began) / CALLS
    xp.cuda.get_current_stream().synchronize()
    return c, seconds


def _bare_loop(problem: GpuProblem) -> Callable[[], Array]:
    """One call of cuBLAS and one event for each tile, and a wait for each stream."""
    xp, (a, b), side = problem.device.xp, problem.pair, N // TILES
    cublas, handle, scalars = xp.cuda.cublas, xp.cuda.get_cublas_handle(), np.array([1, 0], np.float32)
    streams = [xp.cuda.Stream(non_blocking=True) for _ in range(STREAMS)]
    events = [xp.cuda.Event(block=True, disable_timing=True) for _ in range(TILES**2)]
    kind, tail = xp.cuda.runtime.CUDA_R_32F, (cublas.CUBLAS_COMPUTE_32F, cublas.CUBLAS_GEMM_DEFAULT)
    xp.cuda.get_current_stream().synchronize()

    def multiply() -> Array:
        c, one = xp.empty((N, N), np.float32), scalars.ctypes.data
        for tile, event in enumerate(events):
            rows, columns = tile // TILES * side * N * 4, tile % TILES * side * 4
            left, right, out = a.data.ptr + rows, b.data.ptr + columns, c.data.ptr + rows + columns
            with streams[tile % STREAMS]:
                sizes = 0, 0, side, side, N
                cublas.gemmEx(
                    handle, *sizes, one, right, kind, N, left, kind, N, one + 4, out, kind, N, *tail
                )
                event.record()
        for event in events[-STREAMS:]:
            event.synchronize()
        return c

    return multiply


def _reading_lines(rounds: int) -> Timed:
    """All that the host does in a warm coded job that grows with N. No GPU takes part."""
    dtype, norms = np.dtype(np.float32), np.random.default_rng(0).uniform(80, 100, (1, 1, LINES))
    pinned, findings = norms + 72j * norms, np.zeros((1, 2, LINES), np.uint8)

    def read() -> None:
        launches.read_survey(findings.copy())
        rows = Lines(*launches.read_norms(pinned.copy(), dtype), LINES, dtype)
        columns = Lines(*launches.read_norms(pinned.copy(), dtype), LINES, dtype, rows)
        assert columns.ordinary and rows.widest_angle() == columns.widest_angle()

    return interleave({"": read}, rounds=rounds, check=None)[""]
