"""The operands of ``dot``, ``tensordot`` or ``einsum`` as arrays of one library, and their result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpucc import blas
from gpucc.devices import CPU, Device, device_of
from gpucc.frontend.call import Foreign
from gpucc.frontend.contraction import cast, permuted
from gpucc.frontend.foreign import from_dask, refuse_sparse, warn_of_bypass
from gpucc.frontend.operands import (
    ResidentView,
    as_array,
    common_device,
    dtype_of,
    is_bfloat16,
    is_cupy,
    is_numeric,
    is_tensor,
    tensor_copy,
    untraced,
)
from gpucc.frontend.session import Session
from gpucc.stores import is_lazy


class Family:
    """Tensors if any operand is one, else CuPy's or NumPy's arrays. Raises ``Foreign`` for any others."""

    def __init__(self, operands: Sequence[Any], out: Any) -> None:
        arrays = [_plain(x) for x in operands]
        if not (out is None or type(out) in (np.ndarray, np.memmap) or is_cupy(out) or is_tensor(out)):
            raise Foreign
        self.out = out
        self._device: Device = CPU
        if (tensor := next(filter(is_tensor, [*arrays, out]), None)) is not None:
            if not (out is None or is_tensor(out)):
                raise TypeError(f"out must be a tensor, as an operand is, and not {type(out).__name__}")
            arrays = [x if is_tensor(x) else _tensor_on_device_of(tensor, x) for x in arrays]
        elif (on_gpu := next(filter(is_cupy, [*arrays, out]), None)) is not None:
            self._device = device_of(on_gpu)
            with self.activate():
                arrays = [x if x.ndim else self._device.xp.asarray(x) for x in arrays]
            common_device(**{f"operand {i}": x for i, x in enumerate(arrays)}, out=out)
        self.arrays, self.dtypes = arrays, [dtype_of(x) for x in arrays]
        self.on_host = all(isinstance(x, np.ndarray) for x in arrays)

    def activate(self) -> AbstractContextManager[Any]:
        return self._device.activate()

    def result_type(self, numpys: np.dtype[Any]) -> Any:
        """The operands' own bfloat16 if all are of it, or else the type that NumPy gives."""
        return self.arrays[0].dtype if all(map(is_bfloat16, self.arrays)) else numpys

    def deliver(self, c: Any, order: str = "K") -> Any:
        """``out``, now written; or ``c`` in this memory order, and on the host a scalar if it has no axes."""
        if (out := self.out) is not None:
            out[...] = c if self.on_host else cast(c, out.dtype)
            return out
        if self.on_host and not c.ndim:
            return c[()]
        if order == "K":
            return c
        if not is_tensor(c):
            return self._device.xp.asarray(c, order=order)
        axes = tuple(range(c.ndim))[:: 1 if order == "C" else -1]
        return permuted(permuted(c, axes).contiguous(), axes)


def _plain(x: Any) -> Any:
    if is_tensor(x):
        return x
    if type(x) is np.memmap or is_cupy(x) or isinstance(x, ResidentView):
        array = as_array(x)
    elif hasattr(type(x), "__array_function__") and type(x) is not np.ndarray:
        raise Foreign
    elif (array := as_array(x)) is None:
        array = np.asarray(x)  # as these functions of NumPy's do with scalars and pandas' tables
    if array is None or not is_numeric(array):
        raise Foreign
    return array


def _tensor_on_device_of(tensor: Any, x: Any) -> Any:
    copy = tensor_copy(x)
    return copy if copy.ndim else copy.to(tensor.device)


def evaluate(
    session: Session,
    name: str,
    ours: Callable[[Family], Any],
    numpys: Callable[..., Any],
    operands: Sequence[Any],
    out: Any = None,
) -> Any:
    """``ours`` of the operands; or ``numpys(*operands)`` if they have rules of their own."""
    session.dispatcher.check_open()
    try:
        family = Family(operands, out)
    except Foreign:
        refuse_sparse(*operands)
    else:
        with family.activate():
            return untraced(ours, *operands)(family)
    c = blas.guarded(numpys)(*operands)
    if session.is_default:
        return c
    if out is None and any(map(is_lazy, operands)) and (computed := from_dask(operands, c)):
        return computed.wrap(evaluate(session, name, ours, numpys, computed.arrays))
    warn_of_bypass(name, *operands, out)
    return c
