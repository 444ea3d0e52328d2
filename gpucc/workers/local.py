"""Workers that are threads of this process."""

from __future__ import annotations

from numbers import Real

from gpucc.devices import Device, cuda, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import SettingError
from gpucc.workers.base import Executor, WorkerSpec
from gpucc.workers.executor import LocalExecutor
from gpucc.workers.streams import StreamExecutor


class Worker(WorkerSpec):
    """A thread that multiplies on ``"cpu"``, or on ``"cuda:N"`` with a stream of its own.

    ``"auto"`` is the first GPU if there is one and it works, else the CPU.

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
        device = get_device(self.device)
        return StreamExecutor(device, self.share) if isinstance(device, CudaDevice) else LocalExecutor(device)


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


class SpareGpu(WorkerSpec):
    """A worker on a GPU that nobody has named. The card is left alone until a product is worth it."""

    def __init__(self, index: int) -> None:
        self._index = index

    def _open(self) -> Executor:
        return StreamExecutor(cuda.untouched(self._index))
