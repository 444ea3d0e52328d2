"""Disjoint shares of one GPU's multiprocessors, for all the engines of this process."""

from __future__ import annotations

import math
import threading
import weakref

from gpucc.devices.cuda import green
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.inventory import dotted
from gpucc.errors import DeviceError, SettingError


class Partition:
    """A stream on multiprocessors that no other partition has, until ``release`` or its collection."""

    def __init__(self, device: CudaContext, groups: list[green.Resource], free: list[green.Resource]) -> None:
        self.multiprocessors = sum(group.count for group in groups)
        with device.activate():
            self.stream = device.xp.cuda.Stream.from_external(green.GreenStream(device.index, groups))
        self.release = weakref.finalize(self, free.extend, groups)


class Partitions:
    """A GPU cut into the smallest groups that it allows. A share is a whole number of them."""

    def __init__(self, device: CudaContext) -> None:
        """Raises DeviceError if the driver or the GPU has no green contexts."""
        self._device = device
        remedy = "or leave out share= (SimulatedWorker gives simulated speeds)"
        if (driver := device.xp.cuda.runtime.driverGetVersion()) < green.LEAST_DRIVER:
            raise DeviceError(
                f"shares of {device.name} need green contexts, from a driver for CUDA "
                f"{dotted(green.LEAST_DRIVER)} or later, and this one is for {dotted(driver)}; "
                f"update it, {remedy}"
            )
        try:
            with device.current:
                self.total, groups = green.split(device.index)
            if not groups:
                raise RuntimeError("its multiprocessors form no group")
        except (RuntimeError, OSError, AttributeError) as error:  # the last two: no library, no such call
            raise DeviceError(
                f"shares of {device.name} need green contexts (CUDA {dotted(green.LEAST_DRIVER)} or later), "
                f"which its driver refuses: {error}; use another GPU, {remedy}"
            ) from error
        self.groups, self.group_size = len(groups), groups[0].count
        self._free = groups  # a release only extends it, so the collector may strike under the lock
        self._lock = threading.Lock()

    def multiprocessors(self, share: float) -> int:
        """Rounded down, so that shares which add up to 1 fit and equal ones stay equal; at least a group."""
        return max(1, math.floor(share * self.groups + 1e-9)) * self.group_size

    def describe(self, share: float) -> str:
        return f"{self.multiprocessors(share)} of {self.total} SMs"

    def take(self, share: float) -> Partition:
        wanted, size = self.multiprocessors(share) // self.group_size, self.group_size
        with self._lock:
            if wanted > (left := len(self._free)):
                raise SettingError(
                    f"share={share:g} of {self._device.name} takes {wanted * size} multiprocessors, in "
                    f"groups of {size}, and other workers have left {left * size} of {self.groups * size}; "
                    "use fewer or smaller shares, or close any other engine that holds some"
                )
            partition = Partition(self._device, self._free[:wanted], self._free)
            del self._free[:wanted]
        return partition
