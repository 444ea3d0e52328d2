"""The modules that take CuPy's place. A name that is not listed here does not exist."""

from types import ModuleType

import numpy as np

from tests.standin import cublas, heap, memory, routines, runtime, streams
from tests.standin.array import ROUTINES, ndarray
from tests.standin.machine import entered
from tests.standin.raw import RawModule

FROM_NUMPY = """bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64 complex64
    complex128 dtype finfo iinfo inf nan newaxis promote_types issubdtype"""


def RangePush(message, id_color=-1):
    message.encode()
    with entered() as machine:
        machine.ranges[message] += 1
        machine.thread.ranges.append(message)


def RangePop():
    with entered() as machine:
        if not machine.thread.ranges:
            machine.refuse("an NVTX range is popped that this thread did not push")
        machine.thread.ranges.pop()


POOL = memory.MemoryPool()


def get_default_memory_pool():
    return POOL


def get_allocator():
    return POOL.malloc


def getVersion():
    return 13, 0


def get_default_pinned_memory_pool():
    return memory.PinnedMemoryPool()


def get_array_module(*args):
    return MODULES["cupy"] if any(isinstance(x, ndarray) for x in args) else np


def named(*objects):
    return {x.__name__: x for x in objects}


CONTENTS = {
    "cupy": {
        "__version__": "14.2.0",
        **{name: getattr(np, name) for name in FROM_NUMPY.split()},
        **ROUTINES,
        **named(
            ndarray, RawModule, get_array_module, get_default_memory_pool, get_default_pinned_memory_pool
        ),
    },
    "cupy.linalg": named(routines.norm),
    "cupy.cuda": {
        **named(
            streams.Device,
            streams.Event,
            streams.Stream,
            streams.get_current_stream,
            streams.get_elapsed_time,
        ),
        **named(memory.MemoryPointer, memory.alloc, memory.alloc_pinned_memory, get_allocator),
        "get_cublas_handle": cublas._handle,
    },
    "cupy.cuda.cublas": {n: x for n, x in vars(cublas).items() if n.startswith(("CUBLAS", "gemm", "getV"))},
    "cupy.cuda.memory": named(heap.OutOfMemoryError, memory.MemoryPointer),
    "cupy.cuda.nvrtc": named(getVersion),
    "cupy.cuda.nvtx": named(RangePush, RangePop),
    "cupy.cuda.runtime": {n: x for n, x in vars(runtime).items() if not n.startswith("_")},
    "cupyx": named(memory.empty_pinned),
}


def build():
    modules = {}
    for name, contents in CONTENTS.items():
        module = modules[name] = ModuleType(name)
        vars(module).update(contents, __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    # In CuPy this one is a lazy attribute, which ``import cupy.cuda.cublas`` does not find.
    del modules["cupy.cuda.cublas"]
    return modules


MODULES = build()
