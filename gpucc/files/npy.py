"""NumPy's .npy and .npz files, SciPy's sparse .npz among them. Nothing is ever unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from gpucc.errors import GpuccError
from gpucc.files.contents import Contents, FileError, Stream, check_claim, choose, densify, read_entries

SPARSE_MEMBERS = {"format", "shape", "data"}


def read_npy(stream: Stream, kinds: str = "biufc") -> NDArray[Any]:
    try:
        major, _ = npy.read_magic(stream)
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise FileError(f"its .npy header is damaged ({str(error).splitlines()[0]})") from None
    if dtype.hasobject:
        raise FileError("it holds pickled Python objects, which are never loaded; save a numeric array")
    if dtype.kind not in kinds:
        raise FileError(f"its entries are of type {dtype}, not numbers; save a numeric array")
    check_claim(shape, dtype.itemsize)
    entries = read_entries(stream, math.prod(shape), dtype)
    if stream.read(1):  # Reaching the end is also what makes gzip and zip compare their checksums.
        raise FileError(f"more data follows its array of shape {shape}; save one array to a file")
    return entries.reshape(shape, order="F" if fortran_order else "C")


def read_npz(archive: zipfile.ZipFile, stream: Stream, name: str | None) -> Contents:
    names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    if name is None and SPARSE_MEMBERS.issubset(names):
        return Contents(_read_sparse(archive, stream))
    with archive.open(choose(names, name) + ".npy") as member:
        return Contents(read_npy(member))


def _read_sparse(archive: zipfile.ZipFile, stream: Stream) -> NDArray[Any]:
    """A matrix from ``scipy.sparse.save_npz``."""
    import scipy.sparse

    # SciPy trusts each member's header, so those are checked first.
    for name in archive.namelist():
        with archive.open(name) as member:
            read_npy(member, kinds="biufcSU")
    stream.seek(0)
    try:
        return densify(scipy.sparse.load_npz(stream))
    except GpuccError:
        raise
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise FileError(f"it is not a valid SciPy sparse matrix ({error})") from None
