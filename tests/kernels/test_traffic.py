"""The bytes that each kernel moves, counted as a GPU would: in 32-byte sectors, for each access of a warp."""

import ctypes

import numpy as np
import pytest

from gpucc.devices.base import Scales
from gpucc.devices.cuda import launches
from tests.kernels.host import Host

pytestmark = pytest.mark.usefixtures("needs_gxx")

FLOAT32 = np.dtype(np.float32)
ACCESS = np.dtype([("thread", "u8"), ("address", "u8"), ("bytes", "u8")])


class Tracer(Host):
    def __init__(self):
        super().__init__("trace")
        self.log = np.zeros(1 << 22, ACCESS)
        library = next(iter(self.kernels(FLOAT32).values())).library
        self.cursor = ctypes.c_uint64.in_dll(library, "trace_next")
        self.cursor.value = self.log.ctypes.data
        self.allocated = []

    def empty(self, shape, dtype):
        """Aligned as CuPy's allocations are."""
        nbytes = int(np.prod(shape)) * dtype.itemsize
        memory = np.zeros(nbytes + 256, np.uint8)
        self.allocated.append(np.ndarray(shape, dtype, memory, -memory.ctypes.data % 256))
        return self.allocated[-1]

    def passes_over(self, array):
        """The sectors of ``array`` that were moved, as a multiple of its size, and the accesses' widths."""
        log = self.log[: (self.cursor.value - self.log.ctypes.data) // ACCESS.itemsize]
        log = log[(log["address"] >= array.ctypes.data) & (log["address"] < array.ctypes.data + array.nbytes)]
        # A thread's accesses are consecutive in the log, and a warp's n-th accesses are one instruction.
        _, first, thread = np.unique(log["thread"], return_index=True, return_inverse=True)
        turn = np.arange(len(log), dtype=np.uint64) - first[thread].astype(np.uint64)
        sectors = np.unique(np.stack([log["thread"] // 32, turn, log["address"] // 32]), axis=1).shape[1]
        return sectors * 32 / array.nbytes, set(log["bytes"].tolist())


@pytest.mark.parametrize("column_major", [False, True])
@pytest.mark.parametrize(("points", "reads"), [(2, 1), (16, 1), (17, 2)])
def test_encode_reads_once_for_16_points_and_writes_each_shard_once(points, reads, column_major):
    tracer = Tracer()
    x = tracer.empty((1, 64, 64), FLOAT32)
    scales = Scales(rows=np.ones((1, 64)))
    shards = launches.encode(tracer, x.mT if column_major else x, scales, np.ones((points, 4, 2)))
    assert tracer.passes_over(x) == (reads, {16})
    assert all(tracer.passes_over(shard) == (1, {16}) for shard in shards)
    assert len(tracer.launched) == 1


def test_decode_reads_each_result_once_and_writes_c_once():
    tracer = Tracer()
    results, c = [tracer.empty((1, 16, 16), FLOAT32) for _ in range(18)], tracer.empty((1, 64, 64), FLOAT32)
    scales = Scales(np.ones((1, 64)), np.ones((1, 64)))
    launches.decode(tracer, results, np.ones((16, 18)), list(np.ndindex(4, 4)), scales, c)
    assert all(tracer.passes_over(array) == (1, {16}) for array in (*results, c))


@pytest.mark.parametrize("column_major", [False, True])
@pytest.mark.parametrize("axis", [1, 2])
def test_a_scan_reads_once(axis, column_major):
    tracer = Tracer()
    x = tracer.empty((1, 256, 256), FLOAT32)
    launches.norms(tracer, x.mT if column_major else x, axis)
    assert tracer.passes_over(x) == (1, {16})
    assert len(tracer.launched) == 2


def test_a_vector_is_read_along_its_length():
    tracer = Tracer()
    x = tracer.empty((1, 4096, 1), FLOAT32)
    launches.encode(tracer, x, Scales(), np.ones((3, 4, 1)))
    assert tracer.passes_over(x) == (1, {16})
