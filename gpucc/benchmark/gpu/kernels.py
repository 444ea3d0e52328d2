"""gpucc's own kernels, in turns with a copy on the same GPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpucc.benchmark.contest import median
from gpucc.benchmark.gpu.problem import GPU, race, relative_error, rounds, sizes
from gpucc.benchmark.rows import BenchSettings, Row, at_least
from gpucc.benchmark.timing import TOLERANCES
from gpucc.devices import Array, Buffer, Scales, get_device
from gpucc.devices.base import Doubles
from gpucc.devices.cuda import launches
from gpucc.devices.cuda.lane import CudaLane
from gpucc.devices.cuda.streams import Step

COPY = "device copy"


@dataclass(frozen=True)
class Case:
    run: Callable[[], Array]  # returns some of its output
    expected: NDArray[Any]  # the same from NumPy
    passes: float  # the least that it moves, in units of the operand

    def __call__(self) -> tuple[Array, NDArray[Any]]:
        return self.run(), self.expected


def kernels(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """The bytes that each float32 kernel must move, over its time, as a share of the copy bandwidth"""
    n, gpu = sizes(settings, device, size)[-1] // 4 * 4, get_device(device)
    host = np.random.default_rng(0).standard_normal((1, n, n), np.float32)
    lane = cast(CudaLane, gpu.lane())
    try:
        with gpu.activate(), lane.compute.stream:
            x = gpu.adopt(gpu.xp.asarray(host))
            cases, product = _cases(lane, x, host), Buffer(gpu.xp.empty_like(x.array), gpu)
            # Behind a product, the GPU is still busy while the host prepares the launch.
            timings = race(gpu, cases, rounds(settings), _check, partial(lane.multiply, x, x, product))
    finally:
        lane.close()
    rates = {
        name: [case.passes * host.nbytes / seconds / 1e9 for seconds in timings[name].seconds]
        for name, case in cases.items()
    }
    copies, target = rates.pop(COPY), settings.target(at_least(0.8)) if size is None else None
    for name, each in rates.items():
        case, timing = f"{name}, N = {n}", timings[name]
        yield Row(
            case, median(each), "GB/s", median(copies), COPY, timing.spread, timing.error, target,
            rounds=each, peer_rounds=copies,
        )  # fmt: skip


def _check(answer: tuple[Array, NDArray[Any]]) -> float:
    found, expected = answer
    error = relative_error(found.get(), expected, TOLERANCES[4])
    found.fill(0)  # or a kernel that wrote nothing would pass on the last round's output
    return error


def _cases(lane: CudaLane, x: Buffer, host: NDArray[Any]) -> dict[str, Case]:
    device, n, side = lane.device, host.shape[1], host.shape[1] // 4
    out = Buffer(device.xp.empty_like(x.array), device)
    halves, rng = np.full((1, n), 0.5), np.random.default_rng(1)
    few, many, weights = (rng.standard_normal(shape) for shape in ((4, 4, 1), (16, 4, 1), (16, 16)))
    blocks = np.split(host, 4, axis=1)
    windows = [window for block in blocks for window in np.split(block, 4, axis=2)]
    results = [device.adopt(device.xp.asarray(window.copy())) for window in windows]
    narrow = host.astype(np.float16)
    half = device.adopt(device.xp.asarray(narrow))

    def copy() -> Array:
        device.xp.copyto(out.array, x.array)
        return out.array[:, -side:]

    def window_copy() -> Array:
        lane.copy(x, out)
        return out.array[:, -side:]

    def scan(axis: int) -> Array:
        with Step(lane.compute, "scan", x) as step:  # Lane.norms would also wait for its result
            return launches.norms(step, x.array, axis)[:, 0].real

    def encode(coefficients: Doubles) -> Array:
        return lane.encode(x, Scales(rows=halves), coefficients)[-1].array

    def decode() -> Array:
        lane.decode(results, weights, list(np.ndindex(4, 4)), Scales(halves, halves), out)
        return out.array[:, -side:, -side:]

    return {
        COPY: Case(copy, blocks[-1], 2),
        "copy of a window": Case(window_copy, blocks[-1], 2),
        "scan, rows": Case(partial(scan, 2), np.linalg.norm(host, axis=2), 1),
        "scan, columns": Case(partial(scan, 1), np.linalg.norm(host.astype(np.float64), axis=1), 1),
        "encode, 4 blocks to 4 shards": Case(partial(encode, few), _sum(few[-1, :, 0] / 2, blocks), 2),
        "encode, 4 blocks to 16 shards": Case(partial(encode, many), _sum(many[-1, :, 0] / 2, blocks), 5),
        "decode, 16 results to 16 tiles": Case(decode, _sum(weights[-1] / 4, windows), 2),
        "widen, float16 to float32": Case(
            lambda: lane.widen(half).array[:, -side:], narrow[:, -side:].astype(np.float32), 1.5
        ),
    }


def _sum(weights: Doubles, blocks: list[NDArray[Any]]) -> NDArray[Any]:
    return np.tensordot(weights, blocks, 1)
