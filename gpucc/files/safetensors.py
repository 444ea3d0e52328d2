"""The .safetensors format: the length of a JSON header in 8 bytes, the header, then little-endian data.

The ``safetensors`` package cannot give bfloat16 to NumPy, and bfloat16 is what most weights are stored in.
"""

from __future__ import annotations

import io
import json
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.files.contents import Contents, FileError, Stream, check_claim, choose, read_entries

LONGEST_HEADER = 100_000_000  # the format's own limit
DTYPES = {"BOOL": "?", "C64": "<c8", "F16": "<f2", "F32": "<f4", "F64": "<f8"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)
}


def read_safetensors(stream: Stream, name: str | None) -> Contents:
    header = _read_header(stream)
    name = choose([key for key in header if key != "__metadata__"], name)
    match header[name]:
        case {"dtype": str(code), "shape": list(shape), "data_offsets": [int(begin), int(end)]} if (
            0 <= begin < 2**62
        ):
            pass
        case _:
            raise FileError(f"its header lacks a valid dtype, shape or data_offsets for {name!r}")
    if code != "BF16" and code not in DTYPES:
        raise FileError(f"{name!r} is of type {code}, which NumPy lacks; save it as F16, BF16 or F32")
    dtype = np.dtype(DTYPES.get(code, "<u2"))
    check_claim(shape, 6 if code == "BF16" else dtype.itemsize)
    if end - begin != math.prod(shape) * dtype.itemsize:
        raise FileError(
            f"its header gives {name!r} {end - begin:,} bytes, which is not {code} of shape {shape}"
        )
    stream.seek(begin, io.SEEK_CUR)
    array = read_entries(stream, math.prod(shape), dtype).reshape(shape)
    if code != "BF16":
        return Contents(array)
    widened = array.astype(np.uint32)
    widened <<= 16  # bfloat16 is the upper half of a float32
    return Contents(widened.view(np.float32), ["bfloat16 is read as float32, which holds it exactly"])


def _read_header(stream: Stream) -> dict[str, Any]:
    length = int.from_bytes(stream.read(8), "little")
    if length > LONGEST_HEADER:
        raise FileError(f"it is not a safetensors file: its first bytes claim a header of {length:,} bytes")
    try:
        header = json.loads(stream.read(length))
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise FileError("its safetensors header is damaged or cut short")
    return header


def write_safetensors(stream: Stream, array: NDArray[Any]) -> None:
    dtype = array.dtype.newbyteorder("<")
    code = next((code for code, stored in DTYPES.items() if dtype == stored), None)
    if code is None:
        raise FileError(f"safetensors cannot hold {array.dtype}; write to .npy")
    entry = {"dtype": code, "shape": array.shape, "data_offsets": [0, array.nbytes]}
    header = json.dumps({"product": entry}).encode()
    header += b" " * (-len(header) % 8)
    stream.write(len(header).to_bytes(8, "little") + header)
    stream.write(np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data)
