"""One call of ``matmul``: checked when it is made, computed later, and only then written to ``out``."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from gpucc.devices import CPU, Array
from gpucc.engine import Runtime, Ticket
from gpucc.frontend.factor import Factor
from gpucc.frontend.operands import (
    Held,
    as_array,
    as_tensor,
    common_device,
    is_bfloat16,
    is_tensor,
    mark_written,
)
from gpucc.frontend.products import BLAS_TYPES, multiply, working_dtype
from gpucc.frontend.rules import consult
from gpucc.frontend.stacks import Folding, core_last, inverse

# Smaller results are not worth asking the system how much memory it has.
_LARGE_BYTES = 64 << 20


class Foreign(Exception):
    """The call is one that only NumPy, or an operand's own ``__array_ufunc__``, can answer."""


class Call:
    """The arguments of ``matmul``, as arrays with their core axes last. Raises what NumPy would."""

    def __init__(self, a: Any, b: Any, out: Any, options: dict[str, Any]) -> None:
        self._scalar = out is not ...
        if isinstance(out, tuple) and len(out) == 1:
            out = out[0]
        elif out is ...:
            out = None
        x, y = as_array(a), as_array(b)
        z = None if out is None else as_array(out, writing=True)
        if x is None or y is None or (z is None and out is not None):
            raise Foreign
        self.device = common_device(a=x, b=y, out=z)
        numeric = all(v is None or v.dtype.kind in "biufc" for v in (x, y, z))
        if not numeric or _asks_for_objects(options):
            raise Foreign
        self.dtype, self._order = consult(x, y, z, options)
        if z is not None and z.ndim < (x.ndim > 1) + (y.ndim > 1):
            raise Foreign  # NumPy then reads a matrix as a stack of vectors

        self._axes = None
        if (axes := options.get("axes")) is not None:
            x, y = x.transpose(core_last(x.ndim, axes[0])), y.transpose(core_last(y.ndim, axes[1]))
            self._axes = axes[2] if len(axes) > 2 else ()
        self.a, self.b, self._out, self._target = x, y, out, z
        self.folding = Folding(x.shape, y.shape)
        self.result_bytes = prod(self.folding.result_shape) * self.dtype.itemsize

        # A resident operand is multiplied from its shards, unless the options ask for another view of it.
        self._held: Held | None = None
        self.held_side: int | None = None
        for side, (given, array) in enumerate([(a, x), (b, y)]):
            if isinstance(given, Held) and axes is None and np.can_cast(array.dtype, self.dtype):
                self._held, self.held_side = given, side
                break
        self._tensor = is_tensor(a) or is_tensor(b)
        self._bfloat16 = is_bfloat16(a) and is_bfloat16(b) and options.get("dtype") is None

    @property
    def writes_out(self) -> bool:
        return self._target is not None

    def compute(self, runtime: Runtime, ticket: Ticket) -> Array:
        """The product, as a new array with its core axes last."""
        device, dtype, folding = self.device, self.dtype, self.folding
        if self.result_bytes > _LARGE_BYTES:
            runtime.check_fits(self.result_bytes, device, f"a product of shape {folding.result_shape}")
        with device.activate():
            if 0 in folding.shape:
                return device.xp.zeros(folding.result_shape, dtype)
            a, b = (x if np.can_cast(x.dtype, dtype) else x.astype(dtype) for x in (self.a, self.b))
            direct = self._held is None and runtime.is_direct(self._flops(), device)
            if working_dtype(dtype) is None or (direct and dtype.char in self._fast_types()):
                c = device.xp.matmul(a.astype(dtype, copy=False), b.astype(dtype, copy=False))
                return np.asarray(c) if device is CPU else c
            if self._held is not None and self.held_side == 1:
                left, right = self._held._factor(transposed=True), Factor(folding.left(a).transpose(0, 2, 1))
                return folding.result(
                    multiply(runtime, ticket, left, right, dtype, direct=False).transpose(0, 2, 1)
                )
            left = Factor(folding.left(a)) if self._held is None else self._held._factor()
            return folding.result(
                multiply(runtime, ticket, left, Factor(folding.right(b)), dtype, direct=direct)
            )

    def deliver(self, c: Array) -> Any:
        """What the caller gets for the product ``c``: ``out``, now written, or ``c`` in NumPy's layout."""
        with self.device.activate():
            if self._target is not None:
                self._write(c, self._target)
                if is_tensor(self._out):
                    mark_written(self._out, self._target)
                return self._out
            if self._axes is not None:
                c = c.transpose(inverse(core_last(c.ndim, self._axes)))
            order = self._order or tuple(range(c.ndim))
            if not c.transpose(order).flags.c_contiguous:
                c = c.transpose(order).copy(order="C").transpose(inverse(order))
            if self._tensor:
                return as_tensor(c, bfloat16=self._bfloat16)
            return c[()] if c.ndim == 0 and self.device is CPU and self._scalar else c

    def _write(self, c: Array, out: Array) -> None:
        if self._axes is not None:
            out = out.transpose(core_last(out.ndim, self._axes))
        out[...] = c.reshape(c.shape[max(0, c.ndim - out.ndim) :])

    def _flops(self) -> float:
        return (8.0 if self.dtype.kind == "c" else 2.0) * prod(self.folding.shape)

    def _fast_types(self) -> str:
        """The dtypes that the device's own ``matmul`` gives to BLAS."""
        return BLAS_TYPES if self.device is CPU else BLAS_TYPES + "e"


def _asks_for_objects(options: dict[str, Any]) -> bool:
    """Whether ``dtype=`` or ``signature=`` picks NumPy's loop for Python objects."""
    typing = {key: options[key] for key in ("dtype", "signature") if key in options}
    probe = np.zeros((1, 1), bool)
    return bool(typing) and np.matmul(probe, probe, casting="unsafe", **typing).dtype.hasobject
