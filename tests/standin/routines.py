"""cupy's array functions, as deferred NumPy. Each takes only arguments that the real one takes."""

import builtins
from functools import partial

import numpy as np

from tests.standin import memory
from tests.standin.array import (
    ROUTINES,
    allocate_like,
    assign,
    compute,
    copy_into,
    flushing,
    hollow,
    launch,
    ndarray,
    nested,
    operand,
    supported,
)
from tests.standin.heap import address
from tests.standin.machine import entered
from tests.standin.streams import Device, current_queue, get_current_stream

UFUNCS = """abs absolute add bitwise_and bitwise_or bitwise_xor ceil conj conjugate copysign divide equal exp2
    floor floor_divide fmax fmin frexp greater greater_equal invert isfinite isinf isnan ldexp left_shift
    less less_equal log2 logical_and logical_not logical_or logical_xor maximum minimum multiply negative
    not_equal positive power remainder right_shift rint sign signbit sqrt square subtract true_divide trunc"""
BINARY = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "floordiv": "floor_divide",
    "mod": "remainder", "pow": "power", "lshift": "left_shift", "rshift": "right_shift",
    "and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "matmul": "matmul",
}  # fmt: skip
PLAIN = {
    "__lt__": "less", "__le__": "less_equal", "__eq__": "equal", "__ne__": "not_equal", "__gt__": "greater",
    "__ge__": "greater_equal", "__neg__": "negative", "__abs__": "absolute", "__invert__": "invert",
}  # fmt: skip


def routine(function):
    ROUTINES[function.__name__] = function
    return function


def method(function):
    setattr(ndarray, function.__name__, function)
    return routine(function)


def on_device(a):
    if not isinstance(operand(a), ndarray):
        raise TypeError(f"Argument has incorrect type (expected cupy.ndarray, got {type(a).__name__})")
    return a


def spread(function, shape, *inputs):
    return np.broadcast_to(function(*inputs), shape)


class ufunc:
    def __init__(self, name):
        self.name, self._numpy = name, getattr(np, name)

    def __call__(self, *args, out=None, casting="same_kind", dtype=None):
        inputs = [operand(x) for x in args[: self._numpy.nin]]
        (out,) = args[self._numpy.nin :] or (out,)
        function = partial(self._numpy, casting=casting, dtype=dtype)
        if self._numpy.nout > 1:
            return tuple(
                compute(self.name, flushing(lambda *x, i=i: function(*x)[i]), *inputs) for i in range(2)
            )
        if out is not None:
            with np.errstate(all="ignore"):
                function(*map(hollow, inputs), out=np.empty(on_device(out).shape, out.dtype))
            function = partial(spread, function, out.shape)
        return compute(self.name, flushing(function), *inputs, out=out)


@routine
def empty(shape, dtype=float, order="C"):
    return ndarray(shape, dtype, order=order)


@routine
def full(shape, fill_value, dtype=None, order="C"):
    result = empty(shape, dtype or np.asarray(hollow(fill_value)).dtype, order)
    copyto(result, fill_value, casting="unsafe")
    return result


@routine
def zeros(shape, dtype=float, order="C"):
    return full(shape, 0, np.dtype(dtype), order)


@routine
def ones(shape, dtype=float, order="C"):
    return full(shape, 1, np.dtype(dtype), order)


@routine
def empty_like(prototype, dtype=None, order="K"):
    return allocate_like(on_device(prototype), dtype or prototype.dtype, order)


@routine
def zeros_like(a, dtype=None, order="K"):
    return copy_into(0, empty_like(a, dtype, order))


@routine
def arange(start, stop=None, step=1, dtype=None):
    return compute("arange", lambda: np.arange(start, stop, step, dtype=dtype))


@routine
def array(obj, dtype=None, copy=True, order="K", *, blocking=False):
    order = order or "K"
    if not isinstance(obj, ndarray) and hasattr(obj, "__cuda_array_interface__"):
        obj = from_interface(obj.__cuda_array_interface__)
    if isinstance(obj, ndarray):
        if obj.device != Device():
            return obj.copy(order).astype(dtype or obj.dtype, copy=False)
        return obj.astype(dtype or obj.dtype, order, copy=bool(copy))
    if order in "KA":
        order = "F" if isinstance(obj, np.ndarray) and obj.flags.fnc else "C"
    host = np.asarray(obj, dtype)
    result = ndarray(host.shape, supported(host.dtype.newbyteorder("=")), order=order)
    with entered() as machine:
        queue = current_queue(machine)
        if memory.is_pinned(machine, host) and host.flags[order] and host.dtype.isnative:
            # CuPy copies straight from it, and holds it until the copy is done.
            result.set(host)
            machine.submit(queue, "hold", lambda op, host=host: None, ghost=True)
            machine.heap.find(address(host)).copies.pop()
        else:
            staged = host.astype(result.dtype)  # in pinned memory of CuPy's own
            machine.bytes["to_device"] += staged.nbytes
            launch("copy to_device", assign, [staged], [result])
    if blocking:
        get_current_stream().synchronize()
    return result


def from_interface(interface):
    with entered() as machine:
        ptr = interface["data"][0]
        block = machine.heap.find(ptr)
        pointer = memory.MemoryPointer(block.owner(), ptr - block.ptr)
        return ndarray(interface["shape"], interface["typestr"], pointer, interface.get("strides"))


@routine
def asarray(a, dtype=None, order=None, *, blocking=False):
    return array(a, dtype, None, order, blocking=blocking)


@routine
def ascontiguousarray(a, dtype=None):
    result = on_device(a).astype(dtype or a.dtype, "C", copy=False)
    return result if a.ndim else result.reshape(1)


@routine
def asfortranarray(a, dtype=None):
    return on_device(a).astype(dtype or a.dtype, "F", copy=False)


@routine
def asnumpy(a, stream=None, order="C", out=None, *, blocking=True):
    return a.get(stream, order, out, blocking) if isinstance(a, ndarray) else np.asarray(a, order=order)


@routine
def from_dlpack(array):
    kind, device = array.__dlpack_device__()
    if kind != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy.")
    with Device(device):
        return array.__dlpack__(stream=get_current_stream().ptr or 1, max_version=(1, 0), copy=None)


@routine
def copy(a, order="K"):
    return on_device(a).copy(order)


@routine
def copyto(dst, src, casting="same_kind", where=None):
    if isinstance(src, np.ndarray) and src.size == 1:
        src = src.reshape(())[()]
    np.copyto(np.empty(on_device(dst).shape, dst.dtype), hollow(operand(src)), casting)
    while isinstance(src, ndarray) and src.ndim > dst.ndim:
        src = src[0]
    if where is not None:
        launch("copy", lambda s, w, d: np.copyto(d, s, "unsafe", w), [src, operand(where)], [dst])
    elif not isinstance(src, ndarray):
        copy_into(src, dst)
    elif (dst.dtype, dst.size) == (src.dtype, src.size) and builtins.any(
        dst.flags[kind] and src.flags[kind] for kind in ("C_CONTIGUOUS", "F_CONTIGUOUS")
    ):
        dst.data.copy_from_device_async(src.data, src.nbytes)
    else:
        with dst.device:
            copy_into(src if src.device == dst.device else src.copy(), dst)


@routine
def matmul(a, b, /, *, axes=None, casting="same_kind", dtype=None, order="K", out=None):
    """With the temporary copies that CuPy makes: cuBLAS is only ever given contiguous arrays."""
    a, b = on_device(a), on_device(b)
    if axes is not None or dtype is not None or order != "K" or casting != "same_kind":
        if out is not None:
            np.matmul(hollow(a), hollow(b), np.empty(out.shape, out.dtype), casting=casting, dtype=dtype)
        options = {"casting": casting, "dtype": dtype} | ({"axes": axes} if axes else {})
        result = compute("matmul", partial(np.matmul, **options), a, b, out=out)
        return asfortranarray(result) if order == "F" and out is None else result
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-builtins.min(b.ndim, 2)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} not aligned")
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *a.shape[-2:-1], *b.shape[1:][-1:])
    dtype = np.promote_types(a.dtype, b.dtype)
    if out is not None and on_device(out).shape != shape:
        raise ValueError("Output array has an invalid size")
    if out is not None and not np.can_cast(dtype, out.dtype, casting):
        raise TypeError(f"Cannot cast {dtype} to {out.dtype}")
    stacked = a.ndim > 2 or b.ndim > 2
    a, b = (x.astype(dtype, "C" if stacked or not x.flags.forc else "K", copy=False) for x in (a, b))
    direct = out is not None and out.dtype == dtype and out.flags.c_contiguous
    c = (
        out
        if direct and not may_share_memory(out, a) and not may_share_memory(out, b)
        else empty(shape, dtype)
    )
    with entered() as machine:
        queue = current_queue(machine)
        machine.products[queue.device, queue.ptr] += 1
        launch("matmul", np.matmul, [a, b], [c])
    return c if out is None or out is c else copy_into(c, out)


@routine
def reshape(a, newshape, order="C"):
    return a.reshape(newshape, order=order)


@routine
def transpose(a, axes=None):
    return a.transpose(axes)


@routine
def moveaxis(a, source, destination):
    return on_device(a)._wrap(np.moveaxis(a._view, source, destination))


@routine
def expand_dims(a, axis):
    return on_device(a)._wrap(np.expand_dims(a._view, axis))


@routine
def broadcast_to(array, shape):
    return on_device(array)._wrap(np.broadcast_to(array._view, shape))


@routine
def may_share_memory(a, b):
    return np.may_share_memory(on_device(a)._view, on_device(b)._view)


@routine
def concatenate(tup, axis=0, out=None, *, dtype=None):
    function = partial(np.concatenate, axis=axis, dtype=dtype)
    return compute("concatenate", function, [on_device(x) for x in tup], out=out)


@routine
def stack(tup, axis=0, out=None, *, dtype=None):
    return concatenate([expand_dims(x, axis) for x in tup], axis, out, dtype=dtype)


@routine
def where(condition, x=None, y=None):
    return compute("where", np.where, *map(operand, (condition, x, y)))


@method
def nonzero(a):
    # The size of the result is read back, so the host waits.
    int(count_nonzero(a))
    with entered():
        found = np.nonzero(a._view)
    return tuple(compute("nonzero", lambda _, index=index: index, a) for index in found)


@routine
def count_nonzero(a, axis=None):
    return compute("count_nonzero", flushing(partial(np.count_nonzero, axis=axis)), on_device(a))


@method
def take(a, indices, axis=None, out=None):
    return compute("take", partial(np.take, axis=axis), on_device(a), asarray(indices), out=out)


@method
def sum(a, axis=None, dtype=None, out=None, keepdims=False):
    return compute(
        "sum", flushing(partial(np.sum, axis=axis, dtype=dtype, keepdims=keepdims)), on_device(a), out=out
    )


def reduction(name):
    def reduce(a, axis=None, out=None, keepdims=False):
        return compute(
            name, flushing(partial(getattr(np, name), axis=axis, keepdims=keepdims)), on_device(a), out=out
        )

    reduce.__name__ = name
    return method(reduce)


def norm(x, ord=None, axis=None, keepdims=False):
    return compute(
        "norm", flushing(partial(np.linalg.norm, ord=ord, axis=axis, keepdims=keepdims)), on_device(x)
    )


@routine
def result_type(*arrays_and_dtypes):
    return np.result_type(*nested(hollow, arrays_and_dtypes))


@routine
def iscomplexobj(x):
    return np.iscomplexobj(hollow(x))


@routine
def shape(a):
    return np.shape(hollow(a))


@routine
def ndim(a):
    return np.ndim(hollow(a))


def operator_for(function, form):
    def apply(self, *other):
        if other and getattr(other[0], "__array_ufunc__", True) is None:
            return NotImplemented
        if form == "r":
            return function(*other, self)
        return function(self, *other, out=self) if form == "i" else function(self, *other)

    return apply


def complete():
    ROUTINES.update({name: ufunc(name) for name in UFUNCS.split()})
    for name in ("max", "min", "any", "all"):
        reduction(name)
    ROUTINES.update(amax=ROUTINES["max"], amin=ROUTINES["min"])
    for special, name in PLAIN.items():
        setattr(ndarray, special, operator_for(ROUTINES[name], ""))
    for special, name in BINARY.items():
        for form in ("", "r", "i"):
            if (form, special) != ("i", "matmul"):
                setattr(ndarray, f"__{form}{special}__", operator_for(ROUTINES[name], form))
    ndarray.conj = lambda self: ROUTINES["conj"](self) if self.dtype.kind == "c" else self


complete()
