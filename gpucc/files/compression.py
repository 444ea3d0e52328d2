"""Undo gzip, bzip2 and xz as a stream, so that each reader's limits apply to what comes out."""

from __future__ import annotations

import importlib
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from gpucc.errors import CapacityError
from gpucc.files.contents import CHUNK, FileError, Stream

MODULES = {rb"\x1f\x8b": "gzip", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bz2", rb"\xfd7zXZ\0": "lzma"}
SUFFIXES = (".gz", ".bz2", ".xz")


@contextmanager
def decompressed(file: io.BufferedReader[Any]) -> Iterator[io.BufferedReader[Any]]:
    """What ``file`` holds, which is ``file`` itself unless it is compressed."""
    head = file.peek(10)
    name = next((name for signature, name in MODULES.items() if re.match(signature, head)), None)
    if name is None:
        yield file
        return
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise FileError(f"this Python was built without the {name} module; decompress it first") from None
    try:
        with io.BufferedReader(module.open(file)) as stream:
            yield stream
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)) as error:
        if getattr(error, "errno", None):  # The disk failed, not the data.
            raise
        raise FileError(f"its compressed data is damaged or cut short ({error})") from None


def seekable(stream: io.BufferedReader[Any]) -> Stream:
    """For readers that jump about. A decompressor starts again at each jump back, so its output is held."""
    if isinstance(stream.raw, io.FileIO) and stream.seekable():
        return stream
    held, limit = io.BytesIO(), psutil.virtual_memory().available // 2  # The array needs the other half.
    while chunk := stream.read(CHUNK):
        if held.tell() + len(chunk) > limit:
            raise CapacityError("decompressed, it outgrows the available memory; decompress it on disk first")
        held.write(chunk)
    held.seek(0)
    return held
