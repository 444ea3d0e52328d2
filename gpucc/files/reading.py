"""Tell a file's format from its contents, and hand it to that format's reader."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from itertools import chain
from pathlib import Path
from typing import Any

from gpucc.errors import CapacityError
from gpucc.files.contents import Contents, FileError
from gpucc.files.market import is_banner, read_market
from gpucc.files.npy import read_npy, read_npz
from gpucc.files.safetensors import read_safetensors
from gpucc.files.table import Layout, read_table
from gpucc.files.text import lines_of

PICKLE_STARTS = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def read(source: str | os.PathLike[str]) -> Contents:
    """Read ``FILE``, ``FILE:NAME`` (one array of an archive) or ``FILE:skip=1,…`` (a table's layout)."""
    path, selector = _split(os.fspath(source))
    try:
        with open(path, "rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                contents = _read_stream(file, Path(path).suffix.lower(), selector)
            else:
                with io.BufferedReader(gzip.GzipFile(fileobj=file)) as inflated:
                    contents = _read_stream(inflated, Path(path.lower().removesuffix(".gz")).suffix, selector)
    except (FileError, CapacityError) as error:
        raise type(error)(f"{path}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FileError(f"{path}: its compressed data is damaged or cut short ({error})") from None
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}") from None
    return contents._replace(notes=[f"{path}: {note}" for note in contents.notes])


def _split(source: str) -> tuple[str, str | None]:
    """Both paths and names may hold colons, so the path is the longest beginning that exists."""
    path = source
    while not os.path.exists(path):
        path, colon, _ = path.rpartition(":")
        if not colon:
            return source, None
    return path, source[len(path) + 1 :] or None


def _read_stream(stream: io.BufferedReader[Any], suffix: str, selector: str | None) -> Contents:
    head = stream.peek(64)
    if not head:
        raise FileError("it is empty")
    if head.startswith(b"version https://git-lfs"):
        raise FileError("it is a Git LFS pointer, not the data; run 'git lfs pull'")
    if suffix == ".safetensors":  # which has no signature, and may begin with anything
        return read_safetensors(stream, selector)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, selector)
    if head.startswith(b"\x93NUMPY"):
        _refuse_selector(selector)
        return Contents(read_npy(stream))
    if head.startswith(PICKLE_STARTS):
        raise FileError("it is a Python pickle, which is never loaded; save the array with numpy.save")
    if suffix in (".npy", ".npz"):
        raise FileError(f"it does not begin as a {suffix} file does; if it is text, rename it to .csv")

    lines = enumerate(lines_of(stream), 1)
    first = next(((number, line) for number, line in lines if line.strip()), (1, ""))
    if is_banner(first[1]) or suffix in (".mtx", ".mm"):
        _refuse_selector(selector)
        return read_market(first, lines)
    return read_table(chain([first], lines), Layout.parse(selector))


def _refuse_selector(selector: str | None) -> None:
    if selector is not None:
        raise FileError(f"it holds one array and takes no options; leave out ':{selector}'")
