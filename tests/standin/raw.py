"""cupy.RawModule, which here runs the real kernels compiled for the CPU.

CuPy checks no argument of a launch. Here each must have its parameter's kind, size and element type, and
every pointer, those in tables too, must lead into live memory of the stream's device.
"""

import struct

import numpy as np

from tests.kernels import emulator
from tests.standin.array import ndarray
from tests.standin.heap import POISON, UNIT, Mask
from tests.standin.machine import entered
from tests.standin.memory import MemoryPointer
from tests.standin.streams import get_current_stream

ELEMENTS = {"float": "f", "double": "d", "int": "i", "long long": "q", "unsigned long long": "Q"}


def element_type(ctype):
    """The dtype that a pointer parameter points to, or None if it is no plain number."""
    name = " ".join(ctype.removesuffix("*").replace("const", " ").split())
    if name.lower().startswith("complex<"):
        return np.dtype("F" if "float" in name else "D")
    return np.dtype(ELEMENTS[name]) if name in ELEMENTS else None


class RawModule:
    def __init__(self, *, code=None, options=(), name_expressions=None):
        if not isinstance(code, str) or not isinstance(options, tuple):
            raise TypeError("code must be a str, and options a tuple")
        self.code, self.options, self.name_expressions = code, options, tuple(name_expressions)

    def _load(self):
        with entered() as machine:
            machine.check(machine.thread.device)
        return emulator.load(self.code, self.name_expressions)

    def compile(self, log_stream=None):
        self._load()

    def get_function(self, name):
        if name not in self.name_expressions:
            with entered() as machine:
                machine.refuse(f"CUDA_ERROR_NOT_FOUND: {name} is not among the name expressions")
        return RawKernel(name, self._load()[name])


class RawKernel:
    def __init__(self, name, kernel):
        self.name, self._kernel = name, kernel

    def __call__(self, grid, block, args, *, stream=None):
        with entered() as machine:
            queue = (stream or get_current_stream())._queue(machine)
            if queue.device != machine.thread.device:
                machine.refuse(f"{self.name} is launched on {queue} from device {machine.thread.device}")
            if not (isinstance(grid, tuple) and isinstance(block, tuple)) or min(grid + block) < 1:
                machine.refuse(f"{self.name} is launched with grid {grid} and block {block}", TypeError)
            launch = Launch(machine, self.name, self._kernel, queue.device, grid, block)
            if len(args) != len(self._kernel.parameters):
                machine.refuse(f"{self.name} takes {len(self._kernel.parameters)} arguments, not {len(args)}")
            for parameter, argument in zip(self._kernel.parameters, args, strict=True):
                launch.add(parameter, argument)
            machine.submit(queue, self.name.partition("<")[0].rpartition(":")[2], launch.run)


class Launch:
    """The arguments as bytes, taken at once as the driver does, and what they let the kernel reach."""

    def __init__(self, machine, name, kernel, device, grid, block):
        self.machine, self.name, self.kernel, self.device = machine, name, kernel, device
        self.grid, self.block = grid, block
        self.arguments = []
        self.reads = []  # (block, view)
        self.writable = {}  # an ordered set of blocks
        self.tables = []  # (view of addresses, whether they point to const)

    def add(self, parameter, argument):
        kind, value = self.encode(parameter, argument)
        if (kind, len(value)) != (parameter.kind, parameter.size):
            self.refuse(parameter, f"{type(argument).__name__} ({kind}, {len(value)} bytes)")
        self.arguments.append(value)

    def refuse(self, parameter, what):
        position = len(self.arguments)
        self.machine.refuse(
            f"argument {position} of {self.name} is {parameter.ctype}, but got {what}", TypeError
        )

    def encode(self, parameter, argument):
        if argument is None:
            return "pointer", bytes(8)
        if isinstance(argument, ndarray | MemoryPointer):
            return "pointer", struct.pack("P", self.follow(parameter, argument))
        if isinstance(argument, np.ndarray) and argument.size != 1:
            self.refuse(parameter, f"a NumPy array of shape {argument.shape}")
        if type(argument) not in (bool, int, float) and not isinstance(argument, np.ndarray | np.generic):
            self.refuse(parameter, f"the unsupported {type(argument)}")
        value = np.asarray(argument, np.int64 if type(argument) is int else None)
        return {"i": "integer", "u": "integer", "V": "struct"}.get(
            value.dtype.kind, "number"
        ), value.tobytes()

    def follow(self, parameter, argument):
        pointer = argument.data if isinstance(argument, ndarray) else argument
        block = pointer.mem._block
        offset = pointer.ptr - block.ptr
        element = element_type(parameter.ctype) if parameter.ctype.count("*") == 1 else None
        if block.machine is not self.machine or block.device != self.device:
            self.machine.refuse(f"cross-device access: {self.name} on device {self.device} is given {block}")
        if not 0 <= offset <= block.size or offset % (element.itemsize if element else 8):
            self.refuse(parameter, f"offset {offset} of {block}")
        if isinstance(argument, ndarray) and element is not None and argument.dtype != element:
            self.refuse(parameter, f"an array of {argument.dtype}")
        if parameter.ctype.count("*") == 2:
            table = block.bytes[offset : offset + (block.size - offset) // 8 * 8].view(np.uint64)
            self.tables.append((table, "const" in parameter.ctype.partition("*")[0]))
        if parameter.const:
            view = argument._view if isinstance(argument, ndarray) else block.bytes[offset : offset + 1]
            self.reads.append((block, view))
        else:
            self.writable[block] = None
        return pointer.ptr

    def follow_table(self, op, table, const):
        """A table ends at the first word that is no address. A target counts as read at its first byte."""
        for ptr in table.tolist():
            block = self.machine.heap.find(ptr)
            if block is None:
                break
            if block.device != self.device:
                self.machine.record(f"cross-device access: a table of {op} points to {block}")
            if const:
                self.reads.append((block, block.bytes[ptr - block.ptr :][:1]))
            else:
                self.writable[block] = None

    def run(self, op):
        for table, const in self.tables:
            self.follow_table(op, table, const)
        known = len(self.machine.violations)
        for block, view in self.reads:
            block.touch(op, view, write=False)
        if len(self.machine.violations) > known:
            return  # its tables may hold anything, and a wild pointer would take the process down
        # What a kernel wrote is read off the memory, so disjoint tiles of one array raise no alarm.
        before = [block.bytes.copy() for block in self.writable]
        self.kernel(self.grid, self.block, self.arguments)
        for block, old in zip(self.writable, before, strict=True):
            if (block.padded[:UNIT] != POISON).any() or (block.padded[-UNIT:] != POISON).any():
                self.machine.record(f"out of bounds: {op} writes outside {block}")
            block.touch(op, Mask(block.bytes != old), write=True)
