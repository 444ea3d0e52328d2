"""Workers that are threads of this process."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from numbers import Real
from typing import TypeVar, cast

from gpucc.blas import use_threads
from gpucc.devices import Buffer, Device, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import SettingError
from gpucc.workers.base import Executor, FreeMemory, Outcome, Shard, Stripes, Work, WorkerSpec, held_elsewhere
from gpucc.workers.stripes import multiply_stripes

T = TypeVar("T")

_HOLDABLE = 0.8  # guessed: of a device's free memory; products need the rest


class LocalExecutor(Executor):
    """Runs products on a lane of its own."""

    device: Device
    plain = True

    def __init__(self, device: Device, share: float | None = None) -> None:
        self.name = device.name
        self.device = device
        self.depth = device.depth
        if share is None:
            self._lane = device.lane()
        else:
            gpu = cast(CudaDevice, device)
            self._lane = gpu.confined_lane(share)
            self.name += f" ({gpu.partitions().describe(share)})"
            self.plain = False  # the caller's own product would take the whole GPU

    def start(self, work: Work) -> Callable[[], Outcome]:
        if not work.fixed_bits:
            return self._start(work)
        with use_threads(1):
            return self._start(work)

    def _start(self, work: Work) -> Callable[[], Outcome]:
        if isinstance(work.a, Stripes):
            shards, b = [self._fetch(shard) for shard in work.a.shards], self._fetch(work.b)
            product, wait = multiply_stripes(self._lane, shards, b, transposed=work.a.transposed)
        else:
            product, wait = self._lane.multiply(self._fetch(work.a), self._fetch(work.b), work.out)
        return lambda: Outcome(product, wait())

    def free_memory(self) -> Future[FreeMemory]:
        return _at_once(lambda: FreeMemory(int(_HOLDABLE * self.device.available_memory()), self.device.name))

    def hold(self, buffer: Buffer) -> Future[Shard]:
        def fetch() -> Shard:
            shard = Shard(held_elsewhere)
            shard.own = self._lane.fetch(buffer)
            self._lane.wait(shard.own)
            return shard

        return _at_once(fetch)

    def close(self) -> None:
        self._lane.close()

    def _fetch(self, shard: Shard) -> Buffer:
        """The shard on this device, where all of the device's workers share one copy."""
        if shard.own is not None and shard.own.device is self.device:
            return shard.own
        held = shard.copies.get(self.device)
        if held is None:
            held = self._lane.fetch(shard.buffer())
            if shard.shared:
                shard.copies[self.device] = held
        return held


def _at_once(call: Callable[[], T]) -> Future[T]:
    future: Future[T] = Future()
    try:
        future.set_result(call())
    except Exception as error:
        future.set_exception(error.with_traceback(None))  # whose frames would keep the buffer
    return future


class Worker(WorkerSpec):
    """A thread that multiplies on ``"cpu"``, or on ``"cuda:N"`` with a stream of its own.

    ``"auto"`` is the first GPU if there is one, else the CPU.

    ``share``, above 0 and at most 1, confines the stream to that part of the GPU's multiprocessors, which no
    other share has until the engine closes. It is rounded down to whole groups of the smallest size that the
    GPU allows, and is at least one group. ``Engine.stats`` gives the result in the worker's name.
    """

    def __init__(self, device: str = "auto", *, share: float | None = None) -> None:
        self._device = get_device(device)
        self.share = None if share is None else _checked_share(share, self._device)

    @property
    def device(self) -> str:
        """The device's name, with ``"auto"`` resolved."""
        return self._device.name

    def __repr__(self) -> str:
        share = "" if self.share is None else f", share={self.share:g}"
        return f"{type(self).__name__}({self.device!r}{share})"

    def _open(self) -> Executor:
        return LocalExecutor(get_device(self.device), self.share)


def _checked_share(share: object, device: Device) -> float:
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
        raise SettingError(
            f"share={share!r} is out of range; use a fraction of the GPU above 0 and at most 1, such as 0.25"
        )
    if not isinstance(device, CudaDevice):
        raise SettingError(
            f"share={share!r} divides a GPU, and this worker is on {device.name}; leave it out, or use "
            "SimulatedWorker(gflops=...) for a slower worker"
        )
    device.partitions()
    return float(share)
