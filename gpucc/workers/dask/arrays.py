"""Stacks of matrices in Dask messages, laid out so that neither end copies them needlessly."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices import CPU
from gpucc.workers.dask.internals import Comm, receive, to_serialize, unserialized

Message = dict[str, Any]

# Dask reads a message's first array into one buffer with its headers, at any byte offset, and BLAS would
# need an aligned copy. With this one in front, the others get buffers of their own.
_SPACER = to_serialize(np.zeros(1, np.uint8))
_INLINE_BYTES = 128 << 10  # guessed: up to here, copying into the message is cheaper than a frame of its own


def inline_limit(serializers: Collection[str] | None) -> float:
    """Up to how many bytes an array goes as plain bytes, given the client's families of serializers.

    Those that the client names get every array. Dask's family "msgpack" takes nothing but plain values.
    """
    if serializers is None:
        return _INLINE_BYTES
    return -1 if set(serializers) - {"msgpack", "error"} else math.inf


def pack(x: NDArray[Any], inline_up_to: float = _INLINE_BYTES) -> Message:
    """``x`` for a message. A broadcast matrix goes once, and only a strided one is copied."""
    distinct = x[:1] if x.strides[0] == 0 else x
    by_columns = abs(x.strides[1]) < abs(x.strides[2])
    dense = lines = distinct.mT if by_columns else distinct
    if not lines.flags.c_contiguous:
        dense = CPU.pool.empty(lines.shape, lines.dtype)
        dense[...] = lines
    inline = dense.nbytes <= inline_up_to
    return {
        "spacer": None if inline else _SPACER,
        "values": dense.tobytes() if inline else to_serialize(dense.reshape(-1)),
        "dtype": dense.dtype.str,
        "shape": dense.shape,
        "by_columns": by_columns,
        "batch": len(x),
        "nbytes": dense.nbytes,
    }


def detach(packed: Message, attachments: list[memoryview]) -> Message:
    """Move a large array out of its message, to follow it as bare bytes.

    Dask would read it into fresh memory, whose page faults cost the worker as much as the transfer itself.
    """
    if isinstance(packed["values"], bytes):
        return packed
    attachments.append(unserialized(packed["values"]).view(np.uint8).data)
    return {**packed, "spacer": None, "values": None}


async def reattach(packed: Message, comm: Comm) -> None:
    """Undo ``detach`` at the other end, in the same order."""
    if packed["values"] is None:
        try:
            packed["values"] = into = CPU.pool.empty((packed["nbytes"],), np.dtype(np.uint8)).data
            await receive(comm, into)
        except BaseException:
            comm.abort()  # or the rest of the array would be read as a message
            raise


def unpack(packed: Message) -> NDArray[Any]:
    """The stack that ``pack`` was given."""
    x = np.frombuffer(packed["values"], packed["dtype"]).reshape(packed["shape"])
    if isinstance(packed["values"], bytes) or not x.flags.aligned:
        x = x.copy()
    if packed["by_columns"]:
        x = x.mT
    return x if len(x) == packed["batch"] else np.broadcast_to(x, (packed["batch"], *x.shape[1:]))
