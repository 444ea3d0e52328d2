"""An output that is written a tile at a time: a .npy file, a Zarr array or an HDF5 dataset.

It grows as NAME.partial, and takes its own name only once it is complete and on disk. So no program mistakes
an unfinished one for the product, and an earlier file of that name stays until then.
"""

from __future__ import annotations

import math
import os
import re
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from gpucc.errors import GpuccError
from gpucc.files.contents import FileError
from gpucc.files.stored import require
from gpucc.files.writing import check_destination
from gpucc.stores import Store, store_of
from gpucc.stores.journal import has_blocks
from gpucc.stores.store import JOURNAL

Shape = tuple[int, ...]
DATASET = "product"
_CHUNK_ENTRIES, _CHUNKS_IN_MEMORY = 1 << 20, 32  # guessed


def growing_output(output: Path, memory_limit: int | None) -> GrowingOutput | None:
    """None if its format must be written all at once."""
    if match := re.fullmatch(r"(.*?\.(?:h5|hdf5))(?::/*(.+))?", str(output), re.IGNORECASE):
        return Hdf5Output(Path(match[1]), match[2] or DATASET)
    suffix = output.suffix.lower()
    return (
        ZarrOutput(output, memory_limit)
        if suffix == ".zarr"
        else NpyOutput(output)
        if suffix == ".npy"
        else None
    )


class GrowingOutput(ABC):
    def __init__(self, path: Path, tag: str = "", journal_tag: str = "") -> None:
        self.path, self.target = path, path.resolve()
        self.partial = Path(f"{self.target}{tag}.partial")
        self._journal = Path(f"{self.partial}{journal_tag}{JOURNAL}")

    def check(self) -> None:
        """Raise now what ``publish`` would raise after the work."""
        check_destination(self.path)

    def replaces(self, operand: Store) -> bool:
        path = operand.source.path
        return path is not None and self.target.exists() and path.samefile(self.target)

    def can_resume(self) -> bool:
        return self.partial.exists() and has_blocks(self._journal)

    @contextmanager
    def opened(self, shape: Shape, dtype: np.dtype[Any], *, resume: bool) -> Iterator[Store]:
        """The array to fill. After a failure, it is kept if it has a finished block."""
        if self.partial.exists() and not resume:
            raise FileError(
                f"{self.partial} holds an unfinished product; add --resume to go on with it, "
                "or delete it to start again"
            )
        ours = not (self.partial.exists() and self._journal.exists())
        try:
            with ExitStack() as closing:
                with self._failing(f"{self.partial} cannot be {'made' if ours else 'resumed, so delete it'}"):
                    if ours:
                        self._discard()
                    array = self._create(shape, dtype, closing) if ours else self._open(closing)
                if (array.shape, array.dtype) != (shape, dtype):
                    raise FileError(
                        f"{self.partial} holds part of another product, of shape {array.shape} in "
                        f"{array.dtype}; delete it to start this one"
                    )
                yield store_of(array)
        except Exception:  # after Ctrl-C, a tile may still be on its way
            if ours and not self.can_resume():
                self._discard()
            raise

    def publish(self) -> None:
        with self._failing(f"the product is complete in {self.partial}, but {self.path} cannot be written"):
            _sync(self.partial)
            self._move()

    @abstractmethod
    def _create(self, shape: Shape, dtype: np.dtype[Any], closing: ExitStack) -> Any: ...

    @abstractmethod
    def _open(self, closing: ExitStack) -> Any: ...

    def _move(self) -> None:
        if self.target.exists():
            shutil.copymode(self.target, self.partial)
        os.replace(self.partial, self.target)

    def _discard(self) -> None:
        shutil.rmtree(self.partial, ignore_errors=True)
        for path in self.partial, self._journal:
            with suppress(OSError):
                path.unlink()

    @contextmanager
    def _failing(self, what: str) -> Iterator[None]:
        try:
            yield
        except GpuccError:
            raise
        except Exception as error:
            cause = " ".join(str(getattr(error, "strerror", None) or error).split())
            raise FileError(f"{what} ({cause})") from None


class NpyOutput(GrowingOutput):
    def _create(self, shape: Shape, dtype: np.dtype[Any], closing: ExitStack) -> Any:
        return np.lib.format.open_memmap(self.partial, "w+", dtype, shape)

    def _open(self, closing: ExitStack) -> Any:
        return np.lib.format.open_memmap(self.partial, "r+")


class ZarrOutput(GrowingOutput):
    def __init__(self, path: Path, memory_limit: int | None) -> None:
        super().__init__(path)
        self._zarr, self._limit = require("zarr", path), memory_limit

    def check(self) -> None:
        if not self.target.parent.is_dir():
            raise FileError(f"{self.path}: the folder {self.path.parent} does not exist")
        if not all(os.access(path, os.W_OK) for path in (self.target.parent, self.target) if path.exists()):
            raise FileError(f"{self.path}: no permission to write there")
        if self.target.exists() and not (self.target.is_dir() and not any(self.target.iterdir())):
            try:
                self._zarr.open_array(self.target, mode="r")
            except Exception:
                raise FileError(
                    f"{self.path}: it exists and is not a Zarr array; give another name"
                ) from None

    def _create(self, shape: Shape, dtype: np.dtype[Any], closing: ExitStack) -> Any:
        entries = min(_CHUNK_ENTRIES, (self._limit or 2**62) // (_CHUNKS_IN_MEMORY * dtype.itemsize))
        return self._zarr.create_array(self.partial, shape=shape, dtype=dtype, chunks=_chunks(shape, entries))

    def _open(self, closing: ExitStack) -> Any:
        return self._zarr.open_array(self.partial, mode="r+")

    def _move(self) -> None:
        """No system call replaces a folder that has files."""
        self.check()
        old = self.target.with_name(f".gpucc-{secrets.token_hex(8)}.old")
        if self.target.exists():
            shutil.copymode(self.target, self.partial)
            self.target.rename(old)
        self.partial.rename(self.target)
        shutil.rmtree(old, ignore_errors=True)


class Hdf5Output(GrowingOutput):
    """A file that holds other things keeps them. It gets a copy of the product, so it is open but briefly."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, f".{quote(name, safe='')}" * (name != DATASET), f".{quote(name, safe='')}")
        self._h5py, self._name = require("h5py", path), name

    def check(self) -> None:
        super().check()
        self._holds_more()

    def replaces(self, operand: Store) -> bool:
        array = operand.source.array
        return super().replaces(operand) and (
            not hasattr(array, "file") or array.file.get(self._name) == array
        )

    def _create(self, shape: Shape, dtype: np.dtype[Any], closing: ExitStack) -> Any:
        # Without chunks it has no index, which a kill could leave half written.
        file = closing.enter_context(self._file(self.partial, "w"))
        dataset = file.create_dataset(self._name, shape, dtype)
        if dataset.size:
            dataset[(0,) * len(shape)] = 0  # which gives it a place in the file, so space can be reserved
            file.flush()
        return dataset

    def _open(self, closing: ExitStack) -> Any:
        return closing.enter_context(self._file(self.partial, "r+"))[self._name]

    @contextmanager
    def _file(self, path: Path, mode: str) -> Iterator[Any]:
        file = self._h5py.File(path, mode)
        try:
            yield file
        except BaseException:
            with suppress(Exception):  # closing tries a failed write again
                file.close()
            raise
        with self._failing(f"{path} cannot be written"):
            file.close()

    def _holds_more(self) -> bool:
        if not (self.target.exists() and self._h5py.is_hdf5(self.target)):
            return False
        with self._failing(f"{self.path} cannot be opened"), self._h5py.File(self.target, "r") as file:
            node, more = file, False
            for part in self._name.split("/"):
                if not isinstance(node, self._h5py.Group):
                    raise FileError(f"{self.path}: {node.name!r} is not a group; give another name")
                more |= bool(node.attrs or node.keys() - {part})
                if (node := node.get(part)) is None:
                    return more
            if not isinstance(node, self._h5py.Dataset):
                raise FileError(f"{self.path}: {node.name!r} is not a dataset; give another name")
            return more

    def _move(self) -> None:
        if not self._holds_more():
            return super()._move()
        # HDF5 may not survive a write that fails.
        if shutil.disk_usage(self.target).free < self.partial.stat().st_size + (1 << 20):
            raise OSError("the disk has no room for the copy")
        draft = f"gpucc-{secrets.token_hex(8)}.partial"
        with self._file(self.partial, "r") as source, self._file(self.target, "r+") as file:
            file.copy(source[self._name], draft)
            file.pop(self._name, None)
            file.move(draft, self._name)
        _sync(self.target)
        self.partial.unlink()


def _chunks(shape: Shape, entries: int) -> Shape:
    """Of at most so many entries: as square as the matrix allows, and then as deep into the stack."""
    chunks = [1] * len(shape)
    core = sorted(range(len(shape))[-2:], key=shape.__getitem__)
    for number, axis in enumerate([*core, *reversed(range(len(shape) - 2))]):
        most = math.isqrt(entries) if number < len(core) - 1 else entries
        chunks[axis] = max(1, min(shape[axis], 1 << most.bit_length() >> 1))
        entries //= chunks[axis]
    return tuple(chunks)


def _sync(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with open(file, "r+b") as stream:
                os.fsync(stream.fileno())
