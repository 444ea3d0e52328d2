"""The first GPU beside CuPy, on operands that are already there, timed with CUDA events."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gpucc import Engine, Entangled, MatDot, PolyDot, Systematic, Worker
from gpucc.benchmark.contest import DEFAULTS
from gpucc.benchmark.mixed import PAPER, UNIFORM
from gpucc.benchmark.pools import MIXED_GFLOPS, StoppableWorker
from gpucc.benchmark.rows import Row, Settings, at_least, at_most
from gpucc.benchmark.timing import PROBES, TOLERANCES, Timing, interleave
from gpucc.devices import Array, Buffer, Scales, get_device
from gpucc.devices.base import Floats
from gpucc.devices.cuda import launches
from gpucc.devices.cuda.streams import made_current
from gpucc.errors import AccuracyError

if TYPE_CHECKING:
    from gpucc.devices.cuda.lane import CudaLane

GPU = "cuda:0"
CUPY, COPY = "cupy.matmul", "device copy"
SIZES, QUICK_SIZES = (2048, 4096, 8192), (2048,)
ROUNDS = 9
CODES = Systematic(4), PolyDot(1, 4), PolyDot(2, 2), Entangled(2, 2), MatDot(2)
STREAMS = 2  # one product's last wave of thread blocks then overlaps the next one's first
POOL_SHARE = 1 / 3  # of cuBLAS's rate, so that the real arithmetic hides inside the simulated time

Answer = tuple[Array, Callable[[], Array]]  # some of a kernel's output, and how CuPy computes the same


class Problem:
    """Gaussian n × n operands on the GPU, and a check of their product that stays there."""

    def __init__(self, n: int, dtype: str = "float32") -> None:
        self.xp = xp = get_device(GPU).xp
        self.flops = 2.0 * n**3
        rng = np.random.default_rng(0)
        self.a, self.b = (xp.asarray(rng.standard_normal((n, n), np.dtype(dtype))) for _ in range(2))
        self._probes = xp.asarray(rng.standard_normal((n, PROBES)))
        self._expected = self.a @ (self.b @ self._probes)  # in float64, as the probes are

    def check(self, c: Array) -> float:
        return _error(c @ self._probes, self._expected, c.itemsize)

    def tflops(self, timing: Timing) -> float:
        return self.flops / timing.median / 1e12


def event_clock(call: Callable[[], Any]) -> tuple[Any, float]:
    """A call's result, and its seconds as the current stream sees them: the host's work in between counts."""
    cuda = get_device(GPU).xp.cuda
    began, ended = cuda.Event(), cuda.Event(block=True)
    began.record()
    result = call()
    ended.record()
    ended.synchronize()
    return result, cuda.get_elapsed_time(began, ended) / 1e3


def codes(settings: Settings) -> Iterator[Row]:
    """Each code on two streams of one GPU"""
    sizes = _sizes(settings)
    # Most cards are many times slower in float64, so it gets the smallest size alone.
    for n, dtype in [*((n, "float32") for n in sizes), (sizes[0], "float64")]:
        problem = Problem(n, dtype)
        pair = problem.a, problem.b
        for code in CODES:
            case = f"{code}, Ω = 1, {dtype}, N = {n}"
            settings.progress(case)
            with Engine([Worker(GPU)] * STREAMS, code=code, redundancy=1.0) as engine:
                contenders = {"gpucc": partial(engine.matmul, *pair), CUPY: partial(problem.xp.matmul, *pair)}
                ours, peer = interleave(
                    contenders, rounds=_rounds(settings), check=problem.check, warmups=2, timer=event_clock
                ).values()
            held = (code, dtype, n) == (PolyDot(1, 4), "float32", SIZES[-1])
            note = f"{problem.tflops(ours):.3g} against {problem.tflops(peer):.3g} TFLOP/s"
            yield Row.compare(
                case, ours, peer, target=settings.target(at_most(1.15)) if held else None, note=note
            )


def kernels(settings: Settings) -> Iterator[Row]:
    """The bytes that each kernel must move, over its time, in float32"""
    n, device = _sizes(settings)[-1], get_device(GPU)
    lane, a = cast("CudaLane", device.lane()), Problem(n).a[None]
    try:
        lane.wait(device.adopt(a))
        with made_current(device.xp, lane.compute.stream):
            out, cases = device.xp.empty_like(a), _kernel_cases(lane, a)

            def behind_a_product(call: Callable[[], Any]) -> tuple[Any, float]:
                # The GPU is still busy while the host prepares the launch, so the events time the GPU alone.
                lane.multiply(Buffer(a, device), Buffer(a, device), Buffer(out, device))
                return event_clock(call)

            timings = interleave(
                {case: call for case, (call, _) in cases.items()},
                rounds=_rounds(settings),
                check=lambda answer: _error(answer[0], answer[1](), a.itemsize),
                timer=behind_a_product,
            )
    finally:
        lane.close()
    rates = {case: passes * a.nbytes / timings[case].median / 1e9 for case, (_, passes) in cases.items()}
    peak, target = rates.pop(COPY), settings.target(at_least(0.8))
    for case, rate in rates.items():
        yield Row(
            f"{case}, N = {n}", rate, "GB/s", peak, COPY, timings[case].spread, timings[case].error, target
        )


def _kernel_cases(lane: CudaLane, a: Array) -> dict[str, tuple[Callable[[], Answer], int]]:
    """Each operation on the stack ``a``, and the least that it moves, in units of ``a``."""
    device, n, side = lane.device, a.shape[1], a.shape[1] // 4
    x, out = Buffer(a, device), Buffer(device.xp.empty_like(a), device)
    halves, rng = np.full((1, n), 0.5), np.random.default_rng(1)
    few, many, weights = (rng.standard_normal(shape) for shape in ((4, 4, 1), (16, 4, 1), (16, 16)))
    tiles = [(i, j) for i in range(4) for j in range(4)]
    blocks = [a[:, i * side : (i + 1) * side] for i in range(4)]
    windows = [blocks[i][:, :, j * side : (j + 1) * side] for i, j in tiles]
    results = [Buffer(window.copy(), device) for window in windows]

    def copy() -> Answer:
        device.xp.copyto(out.array, a)
        return out.array, lambda: a

    def scan(axis: int) -> Answer:
        with lane.compute.step("scan", x) as step:  # Lane.norms would also wait for its result
            return launches.norms(step, a, axis)[:, 0], lambda: (a * a).sum(axis=axis) ** 0.5

    def encode(coefficients: Floats) -> Answer:
        last = lane.encode(x, Scales(rows=halves), coefficients)[-1]
        return last.array, partial(_combination, coefficients[-1, :, 0] / 2, blocks)

    def decode() -> Answer:
        lane.decode(results, weights, tiles, Scales(halves, halves), out)
        return out.array[:, -side:, -side:], partial(_combination, weights[-1] / 4, windows)

    return {
        COPY: (copy, 2),
        "scan, rows": (partial(scan, 2), 1),
        "scan, columns": (partial(scan, 1), 1),
        "encode, 4 blocks to 4 shards": (partial(encode, few), 2),
        "encode, 4 blocks to 16 shards": (partial(encode, many), 5),
        "decode, 16 results to 16 tiles": (decode, 2),
    }


def stragglers(settings: Settings) -> Iterator[Row]:
    """Jobs on six streams of speeds 8 : 8 : 4 : 4 : 2 : 1, which add up to a third of cuBLAS's"""
    n, jobs = _sizes(settings)[-1], 3 if settings.quick else 8
    problem = Problem(n)
    pair = problem.a, problem.b
    plain = interleave(
        {CUPY: partial(problem.xp.matmul, *pair)}, rounds=3, check=problem.check, timer=event_clock
    )[CUPY]
    unit = POOL_SHARE * problem.tflops(plain) / sum(MIXED_GFLOPS)

    def run(engine: Engine) -> list[Array]:
        return list(engine.map([pair] * jobs))

    for setup, hang in (DEFAULTS, False), (PAPER, False), (UNIFORM, False), (DEFAULTS, True):
        case = f"{'a fast one hangs' if hang else 'all live'}, {setup}, N = {n}"
        settings.progress(case)
        pool = [StoppableWorker(GPU, gflops=1e3 * unit * speed) for speed in MIXED_GFLOPS]
        with setup.open(pool) as engine:
            run(engine)  # in which it learns the speeds
            pool[0].stopped = hang
            answers, seconds = event_clock(partial(run, engine))
        error = max(map(problem.check, answers))
        del answers
        rate, pooled = jobs * problem.flops / seconds / 1e12, unit * sum(MIXED_GFLOPS[hang:])
        yield Row(case, rate, "TFLOP/s", pooled, "live workers' rate", error=error)


def _sizes(settings: Settings) -> list[int]:
    """Those that leave room for a run of jobs, or else the smallest."""
    sizes, room = QUICK_SIZES if settings.quick else SIZES, get_device(GPU).available_memory()
    return [n for n in sizes if 24 * 4 * n * n <= room] or [sizes[0]]


def _rounds(settings: Settings) -> int:
    return min(3, ROUNDS) if settings.quick else ROUNDS


def _combination(weights: Floats, blocks: list[Array]) -> Array:
    return sum(float(weight) * block for weight, block in zip(weights, blocks, strict=True))


def _error(found: Array, expected: Array, itemsize: int) -> float:
    error = float((((found - expected) ** 2).sum() / (expected**2).sum()) ** 0.5)
    if not error <= TOLERANCES[itemsize]:
        raise AccuracyError(
            f"an answer came back with relative error {error:.1e}, above {TOLERANCES[itemsize]:g}"
        )
    return error


SCENARIOS = {"gpu-codes": codes, "gpu-kernels": kernels, "gpu-stragglers": stragglers}
