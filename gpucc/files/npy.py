"""NumPy's .npy and .npz files, SciPy's sparse .npz among them. Nothing is ever unpickled."""

from __future__ import annotations

import math
import tokenize
import zipfile
from typing import Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from gpucc.files.contents import Contents, FileError, Stream, check_claim, choose, read_entries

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


def read_npz(stream: Stream, name: str | None) -> Contents:
    try:
        with zipfile.ZipFile(stream) as archive:
            names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
            if archive.namelist() and not names:
                raise FileError(
                    "it is a zip archive without .npy members; save a spreadsheet as CSV, "
                    "and a PyTorch checkpoint as .safetensors"
                )
            if name is None and SPARSE_MEMBERS.issubset(names):
                return Contents(_densify(archive, stream))
            with archive.open(choose(names, name) + ".npy") as member:
                return Contents(read_npy(member))
    except (zipfile.BadZipFile, RuntimeError) as error:  # RuntimeError: encrypted, or an unknown method
        raise FileError(f"it is not a readable .npz archive ({error})") from None


def _densify(archive: zipfile.ZipFile, stream: Stream) -> NDArray[Any]:
    """A matrix from ``scipy.sparse.save_npz``."""
    import scipy.sparse

    # SciPy trusts each member's header and its indices, so both are checked before it uses them.
    for name in archive.namelist():
        with archive.open(name) as member:
            read_npy(member, kinds="biufcSU")
    stream.seek(0)
    try:
        matrix = scipy.sparse.load_npz(stream)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise FileError(f"it is not a valid SciPy sparse matrix ({error})") from None
    check_claim(matrix.shape, matrix.dtype.itemsize)
    return matrix.toarray()
