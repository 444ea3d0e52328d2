"""Keeps a submitted job right when the caller goes on to reuse its arrays."""

from __future__ import annotations

import numpy as np

from gpucc.devices import CPU
from gpucc.errors import GpuccError
from gpucc.frontend.call import Call
from gpucc.frontend.stored import StoredCall
from gpucc.stores import Store

COPY_BYTES = 32 << 20  # guessed
_SAMPLES = 512  # guessed


class Snapshot:
    """Gives a call copies of its operands, or if they are large and on the host, watches a sample of each."""

    def __init__(self, call: Call | StoredCall) -> None:
        names = [name for side, name in enumerate("ab") if side != call.resident_side]
        names = names[:1] if call.symmetric else names
        operands = {name: x for name in names if not isinstance(x := getattr(call, name), Store)}
        self.nbytes = sum(x.nbytes for x in operands.values())
        self._watched: list[tuple[str, np.ndarray, bytes]] = []
        if call.device is CPU and self.nbytes > COPY_BYTES:
            self._watched = [(name, x, _sample(x)) for name, x in operands.items() if x.size]
            return
        with call.device.activate():
            for name, x in operands.items():
                setattr(call, name, _pooled_copy(x) if call.device is CPU else x.copy(order="K"))
            if isinstance(call, Call) and call.symmetric:
                call.b = call.a.swapaxes(-1, -2)

    def check(self) -> None:
        for name, x, sample in self._watched:
            if _sample(x) != sample:
                raise GpuccError(
                    f"operand {name}, of shape {x.shape}, changed while its job was pending. Operands of "
                    f"more than {COPY_BYTES >> 20} MiB together are not copied: wait for the job before "
                    "reusing them, or submit a copy"
                )


def _pooled_copy(x: np.ndarray) -> np.ndarray:
    """Fresh memory would cost more in page faults than the copy does."""
    if not x.flags.c_contiguous:
        return _pooled_copy(x.T).T if x.flags.f_contiguous else x.copy(order="K")
    copy = CPU.pool.empty(x.shape, x.dtype)
    copy[...] = x
    return copy


def _sample(x: np.ndarray) -> bytes:
    # Steps of the golden ratio spread evenly, and fall in step with no row length.
    places = (np.arange(_SAMPLES) * 0.6180339887498949 % 1 * x.size).astype(np.intp)
    places[-1] = x.size - 1
    return x[np.unravel_index(places, x.shape)].tobytes()
