"""A stream that really stops: a kernel spins on it, for a bounded time so that the card is never lost."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from gpucc import Engine, PolyDot, Systematic, Worker
from gpucc.benchmark.gpu.problem import GPU, event_clock, stream_problem
from gpucc.benchmark.gpu.stragglers import equal_shares
from gpucc.benchmark.rows import BenchSettings, Row
from gpucc.devices import Device, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.workers.streams import StreamExecutor

WORKERS, JOBS = 4, 4
OUTLASTS, LEAST_SECONDS = 4, 1.0  # guessed: the hang, in healthy runs; and long enough to be noticed
_TRIAL_SECONDS = 0.005  # guessed: far longer than a launch
_SPIN = """extern "C" __global__ void spin(unsigned* out, unsigned long long turns) {
    unsigned x = 1;
    for (unsigned long long turn = 0; turn < turns; ++turn) x = x * x + (x >> 3) + 12345u;
    *out = x;
}"""


class _Executor(StreamExecutor):
    def stream(self) -> Any:
        return self._lane.compute.stream


class _OpenWorker(Worker):
    """An ordinary worker that shows its stream."""

    def _open(self) -> _Executor:
        self.executor = _Executor(cast(CudaDevice, get_device(self.device)), self.share)
        return self.executor


class _Spinner:
    def __init__(self, device: Device) -> None:
        self._out = device.xp.empty(1, np.uint32)
        self._kernel, turns = device.xp.RawKernel(_SPIN, "spin"), 1024
        self._launch(turns)  # compiles and loads it
        while (seconds := event_clock(device, partial(self._launch, turns))[1]) < _TRIAL_SECONDS:
            turns *= 4
        self._rate = turns / seconds

    def _launch(self, turns: float) -> None:
        self._kernel((1,), (1,), (self._out, np.uint64(turns)))

    def hold(self, stream: Any, seconds: float) -> Any:
        """The event that ends the hang."""
        with stream:
            self._launch(seconds * self._rate)
            return stream.record()


def hang(settings: BenchSettings, device: str = GPU, size: int | None = None) -> Iterator[Row]:
    """Jobs on four workers while a kernel spins on the stream of one"""
    (problem, n, _), (share, pool) = stream_problem(settings, device, size), equal_shares(device, WORKERS)

    def run(engine: Engine) -> tuple[float, float]:
        answers, seconds = event_clock(problem.device, lambda: list(engine.map([problem.pair] * JOBS)))
        return seconds, max(map(problem.check, answers))

    for code in PolyDot(1, 4), Systematic(4):
        case = f"{code}, {JOBS} jobs, N = {n}"
        settings.progress(case)
        workers = [_OpenWorker(device, share=share) for _ in range(WORKERS)]
        with Engine(workers, code=code) as engine, problem.device.activate():
            spinner = _Spinner(problem.device)
            healthy = [run(engine)[0] for _ in range(4)][1:]  # in the first it learns the speeds
            usual = float(np.median(healthy))
            lasts = max(OUTLASTS * usual, 0 if settings.quick else LEAST_SECONDS)
            ended = spinner.hold(workers[0].executor.stream(), lasts)
            seconds, error = run(engine)
            note = f"{pool}; the jobs ended {'after' if ended.done else 'during'} a hang of {lasts:.2g} s"
            ended.synchronize()
        peer = "the same with no hang"
        yield Row(case, seconds, "s", usual, peer, None, error, None, note, [seconds], healthy)
