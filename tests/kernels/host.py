"""A launcher for gpucc.devices.cuda.launches that keeps arrays in NumPy and runs the kernels' CPU build."""

import numpy as np

from gpucc.devices.cuda import launches, program
from tests.kernels import emulator


class Host:
    """Every array is an allocation of its own, of the exact size, so that AddressSanitizer sees overruns."""

    def __init__(self, variant=None, source=None, names=None):
        self.variant = variant
        self.source = source or program.source()
        self.names = names  # the instances to build; by default, each dtype's at its first use
        self.launched = []

    def kernels(self, dtype):
        return emulator.load(self.source, self.names or program.instances(dtype), self.variant)

    def address(self, array):
        return array.ctypes.data

    def empty(self, shape, dtype):
        return np.full(shape, {"i": -99, "u": 99}.get(dtype.kind, np.nan), dtype)

    def tables(self, *tables):
        return [None if table is None else np.array(table, order="C") for table in tables]

    def launch(self, dtype, name, blocks, *arguments):
        kernel = self.kernels(dtype)[name]
        packed = [_pack(value, kind) for value, kind in zip(arguments, kernel.parameters, strict=True)]
        self.launched.append(name)
        kernel((blocks,), (launches.THREADS,), packed)


def _pack(value, parameter):
    if parameter.kind == "struct":
        return value.tobytes()
    if parameter.kind == "pointer":
        return np.uint64(0 if value is None else value.ctypes.data).tobytes()
    assert type(value) is int, "CuPy passes only a Python int as a long long"
    return np.int64(value).tobytes()
