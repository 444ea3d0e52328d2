"""What was asked of the software GPU during ``Machine.counting``."""

from collections import Counter


def _of_kind(kind):
    return property(lambda self: [call for call in self.calls if call.kind == kind])


class Counts:
    """The calls in order, and views of them.

    Every call has ``kind``, ``device``, ``thread`` (its name) and ``range`` (the innermost of NVTX, or "").
    Work on a stream also has ``name``, ``stream``, ``priority`` and ``multiprocessors``.
    """

    def __init__(self):
        self.calls = []

    kernels = _of_kind("kernel")
    gemms = _of_kind("gemm")  # m, n, k, batch, a_type, c_type, compute, math_mode, tensor_cores
    copies = _of_kind("copy")  # direction, bytes, pinned
    waits = _of_kind("wait")  # name (the CUDA function), spins
    allocations = _of_kind("allocation")  # bytes
    frees = _of_kind("free")
    pinned_allocations = _of_kind("pinned_allocation")
    module_loads = _of_kind("module_load")  # name (its first kernel). Every compilation ends in one
    streams = _of_kind("stream")  # stream, priority, blocking, multiprocessors
    green_contexts = _of_kind("green_context")  # multiprocessors
    selections = _of_kind("selection")  # cudaSetDevice
    cublas_handles = _of_kind("cublas_handle")

    @property
    def launches(self):
        """Kernels by their name without template arguments, and cuBLAS's products as "gemm"."""
        return Counter(call.name for call in self.kernels + self.gemms)

    @property
    def ranges(self):
        return Counter(call.name for call in self.calls if call.kind == "range")

    @property
    def bytes(self):
        """Bytes copied "to_device", "to_host", to a "peer" or "within" a device; and again if "pageable"."""
        total = Counter()
        for copy in self.copies:
            total[copy.direction] += copy.bytes
            total["pageable"] += 0 if copy.pinned else copy.bytes
        return total

    def round_trips(self, counted=lambda wait: True):
        """The longest chain in which the host queues work, waits for it, and only then queues the next."""
        trips, trips_before = 0, {}
        for call in self.calls:
            if call.kind != "wait":
                trips_before[getattr(call, "tick", None)] = trips
            elif call.tick in trips_before and counted(
                call
            ):  # a wait's tick is that of the newest work awaited
                trips = max(trips, trips_before[call.tick] + 1)
        return trips
