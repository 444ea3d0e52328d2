"""cupy.ndarray: a NumPy view of a block, which only queued work may read or write."""

import math
import operator

import numpy as np

from tests.standin import memory
from tests.standin.heap import address
from tests.standin.machine import entered
from tests.standin.streams import Device, current_queue, get_current_stream

SCALARS = (bool, int, float, complex, np.generic)
ROUTINES = {}  # cupy's namespace, filled by routines.py


class Flags:
    def __init__(self, array):
        flags = array._view.flags
        self.c_contiguous, self.f_contiguous = flags.c_contiguous, flags.f_contiguous
        self.owndata = array.base is None
        self.fnc = self.f_contiguous and not self.c_contiguous
        self.forc = self.f_contiguous or self.c_contiguous

    def __getitem__(self, name):
        return getattr(self, {"C_CONTIGUOUS": "c_contiguous", "F_CONTIGUOUS": "f_contiguous"}[name])


def supported(dtype):
    dtype = np.dtype(dtype)
    if dtype.char not in "?bhilqBHILQefdFD" or not dtype.isnative:
        raise ValueError(f"Unsupported dtype {dtype}")
    return dtype


def hollow(x):
    """An array's shape and dtype without its data, to learn from NumPy what a routine would return."""
    return np.broadcast_to(np.zeros((), x.dtype), x.shape) if isinstance(x, ndarray) else x


def nested(function, value):
    return (
        type(value)(nested(function, v) for v in value) if type(value) in (list, tuple) else function(value)
    )


def operand(x):
    """Refuse what a CuPy kernel would not take."""
    if not isinstance(x, (ndarray, *SCALARS)):
        with entered() as machine:
            machine.refuse(f"Unsupported type {type(x)}: host data in a device operation", TypeError)
    return x


def launch(name, function, inputs, outputs):
    """Queue ``function(*inputs, *outputs)`` on the current stream, with NumPy views in place of arrays."""
    with entered() as machine:
        queue = current_queue(machine)
        accesses = []

        def unwrap(x, write=False):
            if not isinstance(x, ndarray):
                return x
            accesses.append((x._block_on(machine, queue.device), x._view, write))
            return x._view

        arguments = [*nested(unwrap, tuple(inputs)), *(unwrap(x, True) for x in outputs)]

        def run(op):
            for block, view, write in accesses:
                block.touch(op, view, write)
            function(*arguments)

        machine.submit(queue, name, run)


def compute(name, function, *inputs, out=None):
    """``function(*inputs)``, deferred, in ``out`` or a new C-contiguous array."""
    with np.errstate(all="ignore"):
        model = np.asarray(function(*nested(hollow, inputs)))
    if out is None:
        out = ndarray(model.shape, model.dtype)
    elif not isinstance(out, ndarray):
        raise TypeError("Output arguments type must be cupy.ndarray")
    elif out.shape != model.shape:
        raise ValueError("Out shape is mismatched")
    launch(name, lambda *views: assign(function(*views[:-1]), views[-1]), inputs, [out])
    return out


def flush(x):
    """CuPy compiles with -ftz=true, so its float32 arithmetic takes subnormal numbers for zero."""
    if not isinstance(x, np.ndarray | np.generic) or x.dtype.char not in "fF":
        return x
    x = np.array(x)
    for part in (x.real, x.imag) if x.dtype.kind == "c" else (x,):
        np.multiply(part, 0, out=part, where=np.abs(part) < np.finfo(np.float32).tiny)
    return x


def flushing(function):
    return lambda *inputs: flush(function(*map(flush, inputs)))


def assign(source, target):
    converted = getattr(source, "dtype", target.dtype).char.lower() != target.dtype.char.lower()
    source = flush(source) if converted else source
    if np.iscomplexobj(source) and target.dtype.kind not in "bc":
        source = source.real
    np.copyto(target, source, casting="unsafe")
    if converted:
        target[...] = flush(target)


def copy_into(source, target):
    np.broadcast_to(hollow(source), target.shape)
    launch("copy", assign, [source], [target])
    return target


def allocate_like(x, dtype, order):
    order = (order or "K").upper()
    if order in "KA" and x.flags.forc:
        order = "F" if x.flags.f_contiguous and (order == "A" or not x.flags.c_contiguous) else "C"
    if order != "K":
        return ndarray(x.shape, dtype, order="C" if order == "A" else order)
    axes = sorted(range(x.ndim), key=lambda axis: -abs(x.strides[axis]))
    result = ndarray([x.shape[axis] for axis in axes], dtype).transpose(np.argsort(axes).tolist())
    result.base = None
    return result


class ndarray:
    __slots__ = ("__weakref__", "_mem", "_view", "base")
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, shape, dtype=float, memptr=None, strides=None, order="C"):
        shape = tuple(map(operator.index, shape)) if np.iterable(shape) else (operator.index(shape),)
        if min(shape, default=0) < 0:
            raise ValueError("Negative dimensions are not allowed")
        dtype = supported(dtype)
        memptr = memptr or memory.alloc(math.prod(shape) * dtype.itemsize)
        self._mem, self.base = memptr.mem, None
        offset = memptr.ptr - self._mem.ptr
        self._view = np.ndarray(shape, dtype, self._mem._block.bytes, offset, strides, order or "C")

    def _wrap(self, view):
        result = object.__new__(ndarray)
        result._mem, result._view, result.base = self._mem, view, self if self.base is None else self.base
        view.flags.writeable = True
        return result

    def _block_on(self, machine, device):
        block = self._mem._block
        with entered(block.machine):
            if block.device != device:
                machine.refuse(f"cross-device access: {block} is used on device {device}", ValueError)
        return block

    shape = property(lambda self: self._view.shape)
    strides = property(lambda self: self._view.strides)
    dtype = property(lambda self: self._view.dtype)
    ndim = property(lambda self: self._view.ndim)
    size = property(lambda self: self._view.size)
    itemsize = property(lambda self: self._view.itemsize)
    nbytes = property(lambda self: self._view.nbytes)
    flags = property(Flags)
    device = property(lambda self: Device(self._mem.device_id))
    data = property(lambda self: memory.MemoryPointer(self._mem, address(self._view) - self._mem.ptr))
    T = property(lambda self: self._wrap(self._view.T))
    mT = property(lambda self: self._wrap(self._view.mT))

    @property
    def real(self):
        return self._wrap(self._view.real) if self.dtype.kind == "c" else self

    @real.setter
    def real(self, value):
        copy_into(operand(value), self.real)

    @property
    def imag(self):
        return self._wrap(self._view.imag) if self.dtype.kind == "c" else ROUTINES["zeros_like"](self)

    @imag.setter
    def imag(self, value):
        if self.dtype.kind != "c":
            raise TypeError("cupy.ndarray does not have imaginary part to set")
        copy_into(operand(value), self.imag)

    def view(self, dtype=None):
        return self._wrap(self._view.view(dtype or self.dtype))

    def transpose(self, *axes):
        return self._wrap(self._view.transpose(*axes))

    def swapaxes(self, axis1, axis2):
        return self._wrap(self._view.swapaxes(axis1, axis2))

    def squeeze(self, axis=None):
        return self._wrap(self._view.squeeze(axis))

    def reshape(self, *shape, order="C"):
        try:
            return self._wrap(self._view.reshape(*shape, order=order, copy=False))
        except ValueError:
            hollow(self).reshape(*shape)
            return self.copy(order).reshape(*shape, order=order)

    def ravel(self, order="C"):
        return self.reshape(-1, order=order).astype(self.dtype, "C", copy=False)

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        if casting is not None or subok is not None:
            raise TypeError("casting and subok are not supported yet")
        flags = self.flags
        fits = {"K": True, "A": flags.forc, "C": flags.c_contiguous, "F": flags.f_contiguous}
        if not copy and np.dtype(dtype) == self.dtype and fits[(order or "K").upper()]:
            return self
        return copy_into(self, allocate_like(self, dtype, order))

    def copy(self, order="C"):
        if self.device == Device() or not self.size:
            return self.astype(self.dtype, order)
        # CuPy packs it on the source's current stream, and the peer copy does not wait for that.
        with self.device:
            packed = self.astype(self.dtype, order, copy=False)
        if not packed.flags.forc:
            raise NotImplementedError("CuPy cannot copy non-contiguous array between devices.")
        result = allocate_like(packed, self.dtype, "K")
        result.data.copy_from_device_async(packed.data, packed.nbytes)
        return result

    def fill(self, value):
        if not isinstance(value, ndarray):
            value = np.asarray(value, self.dtype)[()]
        if value.shape != ():
            with entered() as machine:
                machine.refuse("non-scalar array cannot be used for fill", ValueError)
        copy_into(value, self)

    def get(self, stream=None, order="C", out=None, blocking=True):
        with entered(self._mem._block.machine) as machine:
            stream = stream or get_current_stream()  # of the current device, which need not be the array's
            if out is None:
                order = "F" if order == "F" or (order == "A" and self.flags.f_contiguous) else "C"
                out = np.empty(self.shape, self.dtype, order)
            elif not isinstance(out, np.ndarray) or out.dtype != self.dtype:
                raise TypeError(f"{out!r} cannot be obtained from {self.dtype} array")
            elif out.shape != self.shape:
                raise ValueError(f"Shape mismatch. Expected shape: {self.shape}, actual shape: {out.shape}")
            elif not out.flags.forc:
                raise RuntimeError("`out` cannot be specified when copying to non-contiguous ndarray")
            with self.device:
                packed = self
                if not any(out.flags[kind] and self.flags[kind] for kind in ("C_CONTIGUOUS", "F_CONTIGUOUS")):
                    with stream:
                        packed = self.astype(self.dtype, "C" if out.flags.c_contiguous else "F")
                packed.data.copy_to_host_async(address(out), self.nbytes, stream)
                if blocking and memory.is_pinned(machine, out):
                    stream.synchronize()
            return out

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype:
            raise TypeError(f"only a NumPy array of {self.dtype} can be set to this array")
        if arr.shape != self.shape:
            raise ValueError(f"Shape mismatch. Old shape: {self.shape}, new shape: {arr.shape}")
        if not self.flags.forc:
            raise RuntimeError("Cannot set to non-contiguous array")
        arr = np.asarray(arr, order="C" if self.flags.c_contiguous else "F")
        stream = stream or get_current_stream()
        with self.device:
            self.data.copy_from_host_async(address(arr), self.nbytes, stream)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __complex__(self):
        return complex(self.get())

    def __reduce__(self):
        return ROUTINES["array"], (self.get(order="A"),)

    def __repr__(self):
        return f"<stand-in array {self.shape} {self.dtype} on device {self._mem.device_id}>"

    def __len__(self):
        return len(self._view)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def _key(self, key):
        """An index with its arrays on the device, and whether it has any."""
        parts = []
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, list | np.ndarray):
                part = ROUTINES["asarray"](part, dtype=None if np.size(part) else int)
            if isinstance(part, ndarray) and part.dtype == bool:
                parts.extend(ROUTINES["nonzero"](part))
            else:
                parts.append(part)
        return tuple(parts), any(isinstance(part, ndarray) for part in parts)

    def __getitem__(self, slices):
        key, advanced = self._key(slices)
        if advanced:
            return compute("take", operator.getitem, self, key)
        return self._wrap(self._view[key if any(part is ... for part in key) else (*key, ...)])

    def __setitem__(self, slices, value):
        key, advanced = self._key(slices)
        while isinstance(value, ndarray) and value.ndim and value.shape[0] == 1:
            value = value[0]
        if advanced:
            value = ROUTINES["asarray"](value, self.dtype) if not isinstance(value, ndarray) else value
            np.broadcast_to(hollow(value), hollow(self)[nested(hollow, key)].shape)
            launch("scatter", lambda key, value, x: x.__setitem__(key, value), [key, value], [self])
        elif isinstance(value, ndarray):
            copy_into(value, self[key])
        else:
            self[key].fill(value)

    def __array__(self, dtype=None, copy=None):
        with entered() as machine:
            machine.refuse("Implicit conversion to a NumPy array is not allowed", TypeError)

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if method != "__call__" or ufunc.__name__ not in ROUTINES:
            return NotImplemented
        if "out" in kwargs:
            (kwargs["out"],) = kwargs["out"]
        return ROUTINES[ufunc.__name__](*inputs, **kwargs)

    def __array_function__(self, func, types, args, kwargs):
        if func.__module__ != "numpy" or func.__name__ not in ROUTINES:
            return NotImplemented
        return ROUTINES[func.__name__](*args, **kwargs)

    @property
    def __cuda_array_interface__(self):
        return {
            "shape": self.shape,
            "typestr": self.dtype.str,
            "descr": self.dtype.descr,
            "stream": get_current_stream().ptr or 1,
            "version": 3,
            "strides": None if self.flags.c_contiguous else self.strides,
            "data": (self.data.ptr if self.size else 0, False),
        }

    def __dlpack_device__(self):
        return 2, self._mem.device_id

    def __dlpack__(self, *, stream=None, max_version=None, dl_device=None, copy=None):
        """The "capsule" is a view, which only the stand-in's ``from_dlpack`` can open."""
        with entered() as machine:
            if stream != -1:
                consumer = (
                    machine.queues[stream] if (stream or 1) > 2 else machine.null[machine.thread.device]
                )
                consumer.follow(get_current_stream().record()._op)
        return self.view()
