"""Stacks of matrices in Dask messages, laid out so that neither end copies them needlessly."""

from __future__ import annotations

from typing import Any

import numpy as np
from distributed.comm import Comm
from distributed.protocol import to_serialize
from numpy.typing import NDArray

Message = dict[str, Any]

# Dask reads a message's first array into one buffer with its headers, at any byte offset, and BLAS would
# need an aligned copy. With this one in front, the others get buffers of their own.
_SPACER = to_serialize(np.zeros(1, np.uint8))
_INLINE_BYTES = 128 << 10  # up to here, copying into the message is cheaper than a frame of its own


def keep_whole(comm: Comm) -> None:
    """Have ``comm`` send an array as one frame; the receiver would join several by copying them."""
    comm.max_shard_size = 2**30


def pack(x: NDArray[Any]) -> Message:
    """``x`` for a message. A broadcast matrix goes once, and only a strided one is copied."""
    distinct = x[:1] if x.strides[0] == 0 else x
    by_columns = abs(x.strides[1]) < abs(x.strides[2])
    dense = np.ascontiguousarray(distinct.mT if by_columns else distinct)
    inline = dense.nbytes <= _INLINE_BYTES
    return {
        "spacer": None if inline else _SPACER,
        "values": dense.tobytes() if inline else to_serialize(dense.reshape(-1)),
        "dtype": dense.dtype.str,
        "shape": dense.shape,
        "by_columns": by_columns,
        "batch": len(x),
        "nbytes": dense.nbytes,
    }


def unpack(packed: Message) -> NDArray[Any]:
    """The stack that ``pack`` was given."""
    x = np.frombuffer(packed["values"], packed["dtype"]).reshape(packed["shape"])
    if isinstance(packed["values"], bytes) or not x.flags.aligned:
        x = x.copy()
    if packed["by_columns"]:
        x = x.mT
    return x if len(x) == packed["batch"] else np.broadcast_to(x, (packed["batch"], *x.shape[1:]))
