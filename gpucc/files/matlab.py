"""MATLAB's .mat files of versions 4 to 7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from collections.abc import Container
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.errors import GpuccError
from gpucc.files.contents import Contents, FileError, Stream, check_claim, choose, densify

CLASSES = {"double": "f8", "single": "f4", "logical": "i8", "sparse": "f8"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # by the last bytes of the header, from version 5 on
COMPRESSED = 15
DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def is_matlab(head: bytes, suffix: str) -> bool:
    if head[124:128] in BYTE_ORDERS:
        return True
    # Version 4 has no signature. It begins with a type below 2000, and its fourth number is 0 or 1.
    return suffix == ".mat" and any(
        int.from_bytes(head[:4], order) < 2000 and int.from_bytes(head[12:16], order) < 2
        for order in ("little", "big")
    )


def read_matlab(stream: Stream, name: str | None) -> Contents:
    from scipy.io import matlab

    try:
        with warnings.catch_warnings():
            for category in UserWarning, RuntimeWarning:  # SciPy only warns of what it may misread.
                warnings.simplefilter("error", category)
            listed = matlab.whosmat(stream)
            found = {key: (shape, kind) for key, shape, kind in listed if not key.startswith("__")}
            name = choose_variable({key: kind for key, (_, kind) in found.items()}, CLASSES, name)
            if sum(key == name for key, _, _ in listed) > 1:
                raise FileError(f"it holds {name!r} more than once; save it again without -append")
            shape, kind = found[name]
            # The listing does not say whether the entries are complex, and they are converted once.
            check_claim([int(size) for size in shape], 3 * np.dtype(CLASSES[kind]).itemsize)
            stream = _isolated(stream, [key for key, _, _ in listed].index(name))
            stored = matlab.loadmat(stream, variable_names=[name], spmatrix=False)[name]
            return as_class(stored if isinstance(stored, np.ndarray) else densify(stored), kind)
    except GpuccError:
        raise
    except Exception as error:  # SciPy raises whatever the damage happens to cause.
        raise FileError(f"it is not a readable MATLAB file ({error})") from None


def _isolated(stream: Stream, index: int) -> Stream:
    """A file of one numeric variable, decompressed within the memory that there is.

    SciPy trusts the sizes and types of a variable's parts, and an unknown type crashes the process.
    """
    stream.seek(0)
    header = stream.read(128)
    if not (order := BYTE_ORDERS.get(header[124:])):
        return stream
    tag = struct.Struct(order + "II")
    for _ in range(index):
        stream.seek(tag.unpack(stream.read(8))[1], io.SEEK_CUR)
    kind, size = tag.unpack(stream.read(8))
    check_claim([size], 3)
    body = stream.read(size)
    if kind == COMPRESSED:
        inflater = zlib.decompressobj()
        kind, size = tag.unpack(inflater.decompress(body, 8))
        check_claim([size], 3)
        body = inflater.decompress(inflater.unconsumed_tail, size + 8)
        if inflater.unconsumed_tail:
            raise ValueError("a variable is longer than it claims")
    at = 0
    while at + 8 <= len(body):
        part, length = tag.unpack_from(body, at)
        if part >> 16:  # Up to four bytes of data share their tag's eight.
            part, length = part & 0xFFFF, 0
        at += 8 + length
        if part not in DATA_TYPES or at > len(body):
            raise ValueError(f"a variable has a part of type {part} and {length:,} bytes")
        at += -at % 8
    return io.BytesIO(b"".join([header, tag.pack(kind, size), body]))


def choose_variable(kinds: dict[str, str], numeric: Container[str], wanted: str | None) -> str:
    """The variable to read. ``kinds`` has the type of each, and only the ``numeric`` ones count."""
    names = [name for name, kind in kinds.items() if kind in numeric]
    other = wanted or (None if names else next(iter(kinds), None))
    if other in kinds and other not in names:
        raise FileError(
            f"{other!r} is of type {kinds[other]!r}, which is not read; save a full numeric matrix by itself"
        )
    return choose(names, wanted)


def as_class(stored: NDArray[Any], kind: str) -> Contents:
    """MATLAB stores a matrix of doubles in the narrowest type that holds it, where its products would wrap.

    A logical matrix becomes integers, since MATLAB's product of two counts the matches.
    """
    dtype = np.dtype(CLASSES[kind])
    if stored.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    return Contents(stored.astype(dtype, copy=False), typed=kind != "logical")
