"""Operands on a GPU, the check of their product, and the clock."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucc.benchmark.rows import BenchSettings
from gpucc.benchmark.timing import PROBES, TOLERANCES, Check, Timed, interleave
from gpucc.devices import Array, Device, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import AccuracyError, GpuccError, SettingError

GPU, CUPY = "cuda:0", "cupy.matmul"
SIZES = 2048, 4096, 8192
ROUNDS, QUICK_ROUNDS = 9, 3
LONGEST_JOB = 0.06  # guessed: seconds on the whole GPU, for scenarios that run a hundred jobs on shares

_BFLOAT16_TOLERANCE = 8 * TOLERANCES[2]  # it has three bits fewer than float16


class GpuProblem:
    """Random n × n operands, on the host and on a GPU.

    A product C is checked by C·X, for a few random columns X, against A·(B·X) from NumPy in float64.
    """

    def __init__(self, device: str, n: int, dtype: DTypeLike = "float32", seed: int = 0) -> None:
        self.device, self.dtype = get_device(device), np.dtype(dtype)
        self.flops = (8.0 if self.dtype.kind == "c" else 2.0) * n**3
        rng, self._wide = np.random.default_rng(seed), np.complex128 if self.dtype.kind == "c" else np.float64
        self.host_pair = a, b = _draw(rng, (n, n), self.dtype), _draw(rng, (n, n), self.dtype)
        probes = _draw(rng, (n, PROBES), self.dtype).astype(self._wide)
        inner = wide_product(b, probes)
        self._expected = wide_product(a, inner % 256 if self.dtype == np.int8 else inner)
        with self.device.activate():
            self.pair = tuple(map(self.device.xp.asarray, self.host_pair))
            self._probes = self.device.xp.asarray(probes)

    def project(self, c: Array) -> Array:
        """C·X, which is only queued, so that a stream of jobs need keep no C."""
        return self.device.xp.asarray(c).astype(self._wide) @ self._probes

    def error(self, projection: Array) -> float:
        """The relative error. Raises AccuracyError if it is too large."""
        found = projection.get()
        if self.dtype.kind == "i":
            wrong = found - self._expected
            if (wrong % 256 if self.dtype == np.int8 else wrong).any():  # int8 wraps
                raise AccuracyError(f"an {self.dtype} product came back wrong")
            return 0.0
        real_bytes = self.dtype.itemsize // 2 if self.dtype.kind == "c" else self.dtype.itemsize
        tolerance = _BFLOAT16_TOLERANCE if self.dtype.name == "bfloat16" else TOLERANCES[real_bytes]
        return relative_error(found, self._expected, tolerance)

    def check(self, c: Array) -> float:
        return self.error(self.project(c))

    def tflops(self, timing: Timed) -> float:
        return self.flops / timing.median / 1e12

    def race(self, contenders: Mapping[str, Callable[[], Array]], rounds: int) -> list[Timed]:
        """Time ways to this product in turns, and check every answer."""
        if CUPY in contenders and self.dtype.char in "fF":
            refuse_tf32()
        return list(race(self.device, contenders, rounds, self.check).values())


class Faults:
    """Lets a scenario go on after a case has failed, and fail at its end."""

    def __init__(self, settings: BenchSettings, device: str) -> None:
        self._settings, self._device = settings, cast(CudaDevice, get_device(device))
        self._found: list[str] = []

    @contextmanager
    def spared(self, case: str) -> Iterator[None]:
        self._settings.progress(case)
        try:
            yield
        except (GpuccError, MemoryError) as error:
            if self._device.failed:  # nothing more can run in this process
                raise
            self._found.append(f"{case}: {error}")
            self._settings.fault("\n".join(self._found))

    def raise_any(self) -> None:
        if self._found:
            raise GpuccError("\n".join(self._found))


def _draw(rng: np.random.Generator, shape: tuple[int, int], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Never zeros, on which a card draws less power and so runs faster."""
    if dtype.kind == "i":
        return rng.integers(-128, 128, shape, np.int8).astype(dtype, copy=False)
    real = np.float64 if dtype.char in "dD" else np.float32
    if dtype.kind == "c":
        return rng.standard_normal((shape[0], 2 * shape[1]), real).view(dtype)
    return rng.standard_normal(shape, real).astype(dtype, copy=False)


def wide_product(a: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    """In the type of ``x``, and in bands, since the host may have no room for a wide copy of ``a``."""
    return np.concatenate([band.astype(x.dtype) @ x for band in np.array_split(a, 16)])


def refuse_tf32() -> None:
    if os.environ.get("CUPY_TF32", "0") != "0":
        raise SettingError(
            f"CUPY_TF32={os.environ['CUPY_TF32']} lowers the precision of cupy.matmul and not of gpucc; "
            "unset it, to compare like with like"
        )


def race(
    device: Device,
    contenders: Mapping[str, Callable[[], Any]],
    rounds: int,
    check: Check,
    before: Callable[[], Any] = lambda: None,
) -> dict[str, Timed]:
    """``interleave`` with events for a clock. ``before`` precedes each call."""

    def timer(call: Callable[[], Any]) -> tuple[Any, float]:
        before()
        return event_clock(device, call)

    with device.activate():
        return interleave(contenders, rounds=rounds, check=check, warmups=2, timer=timer)


def event_clock(device: Device, call: Callable[[], Any]) -> tuple[Any, float]:
    """A call's result, and its seconds as the current stream sees them: the host's work in between counts."""
    cuda = device.xp.cuda
    with device.activate():
        began, ended = cuda.Event(), cuda.Event(block=True)
        began.record()
        result = call()
        ended.record()
        ended.synchronize()
        return result, cuda.get_elapsed_time(began, ended) / 1e3


def sizes(settings: BenchSettings, device: str, size: int | None) -> list[int]:
    """The size asked for; or those that leave room for a run of jobs, or else the smallest."""
    if size or settings.quick:
        return [size or SIZES[0]]
    free = get_device(device).available_memory()
    return [n for n in SIZES if 24 * 4 * n * n <= free] or [SIZES[0]]


def stream_problem(settings: BenchSettings, device: str, size: int | None) -> tuple[GpuProblem, int, Timed]:
    """The largest of which a long run of jobs is affordable, its size, and ``cupy.matmul``'s time."""
    for n in sizes(settings, device, size):
        problem = GpuProblem(device, n)
        (plain,) = problem.race({CUPY: partial(problem.device.xp.matmul, *problem.pair)}, QUICK_ROUNDS)
        if 8 * plain.median > LONGEST_JOB:
            break
    return problem, n, plain


def rounds(settings: BenchSettings) -> int:
    return QUICK_ROUNDS if settings.quick else ROUNDS


def relative_error(found: NDArray[Any], expected: NDArray[Any], tolerance: float) -> float:
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    if not error <= tolerance:
        raise AccuracyError(f"an answer came back with relative error {error:.1e}, above {tolerance:g}")
    return error
