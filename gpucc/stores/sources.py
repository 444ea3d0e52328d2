"""What differs between arrays in memory, memory maps, Zarr, HDF5 and Dask arrays."""

from __future__ import annotations

import errno
import math
import mmap
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from gpucc.errors import SettingError
from gpucc.stores.store import JOURNAL, UNFINISHED, Source, Store, StoreError, Window

_SENT_BYTES = 4 << 20  # guessed: an operand in memory that is no larger goes to the workers with each task
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "http", "https"}  # the same from every host


def _is(x: object, module: str, name: str) -> bool:
    """A library may be absent, or half imported by another thread. Then nothing is yet of its type."""
    return isinstance(x, getattr(sys.modules.get(module), name, ()))


def is_stored(x: object) -> bool:
    """Whether it is an array on disk that NumPy cannot work on as it lies."""
    return isinstance(x, Store) or _is(x, "zarr", "Array") or _is(x, "h5py", "Dataset")


def is_lazy(x: object) -> bool:
    return _is(x, "dask.array", "Array")


def has_journal(x: np.memmap[Any, Any]) -> bool:
    """Whether a product is writing the whole of a map, or has stopped before it had."""
    return x.filename is not None and os.path.exists(f"{x.filename}{JOURNAL}")


def check_finished(x: object, name: str = "an operand") -> None:
    """Raises if it is the output of a product that has yet to finish."""
    if is_stored(x) or (isinstance(x, np.memmap) and has_journal(x)):
        replace(store_of(x), name=name).check_finished()


def store_of(x: Any) -> Store:
    """``x`` is a NumPy array, or one that ``is_stored`` or ``is_lazy``."""
    if isinstance(x, Store):
        return x
    if not isinstance(x, np.ndarray):
        source = DaskArray(x) if is_lazy(x) else ZarrArray(x) if _is(x, "zarr", "Array") else Hdf5Dataset(x)
        return Store(source, tuple(range(len(source.shape))))
    # Slowest axis first, so that it is read in the order in which it lies.
    order = sorted(range(x.ndim), key=lambda axis: -abs(x.strides[axis]))
    kind: Any = MemoryMap if isinstance(x, np.memmap) and x.filename and x.size else InMemory
    return Store(kind(x.transpose(order)), tuple(map(order.index, range(x.ndim))))


def _stamp(path: Path) -> tuple[int, ...]:
    """The same on every host that shares the file. No copy has it, since none can keep the time of change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _check_stamp(path: Path, stamp: tuple[int, ...]) -> None:
    if _stamp(path) != stamp:
        raise StoreError(f"{path} is another file here")


class InMemory(Source):
    where = "in memory"

    def __init__(self, array: NDArray[Any]) -> None:
        super().__init__(array, None)
        self.read_only = not array.flags.writeable

    def get(self, window: Window, into: NDArray[Any]) -> None:
        into[...] = self.array[window]

    def overlaps(self, out: Source) -> bool:
        return isinstance(out, InMemory) and np.may_share_memory(self.array, out.array)

    def address(self) -> Callable[[], Source] | None:
        return partial(InMemory, self.array) if self.array.nbytes <= _SENT_BYTES else None


class MemoryMap(InMemory):
    path: Path

    def __init__(self, array: np.memmap[Any, Any]) -> None:
        super().__init__(array)
        whole: Any = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        self.path, self._map, self._shared = Path(str(array.filename)), whole.base, array.mode != "c"
        self.where = str(self.path)
        shift = array.offset - whole.ctypes.data  # from an address to a place in the file
        self._first = array.ctypes.data + shift
        self.span = range(*(address + shift for address in np.lib.array_utils.byte_bounds(array)))
        part = f".{self._first}" * (array.nbytes < whole.nbytes)
        self.journal = Path(f"{self.path}{part}{JOURNAL}") if self._shared else None

    def get(self, window: Window, into: NDArray[Any]) -> None:
        if self._map.size() < self.span.stop:  # reading past the end would kill the process
            raise OSError("the file is cut short")
        super().get(window, into)
        self._let_go()

    def put(self, window: Window, block: NDArray[Any]) -> None:
        super().put(window, block)
        self._let_go()

    def overlaps(self, out: Source) -> bool:
        if isinstance(out, MemoryMap) and self.path.exists() and _same_file(self.path, out.path):
            ours, theirs = self.span, out.span
            return ours.start < theirs.stop and theirs.start < ours.stop
        return super().overlaps(out)

    def address(self) -> Callable[[], Source] | None:
        if not (self._shared and self.path.exists()):
            return None
        self.array.flush()
        layout = self.shape, self.dtype, self._first, self.array.strides
        return partial(self._open, self.path, _stamp(self.path), layout, self.sample())

    def is_unfinished(self) -> bool:
        return has_journal(self.array) or (self.journal is not None and self.journal.exists())

    def reserve(self) -> None:
        """A new map is a hole in its file, and filling one on a full disk would kill the process."""
        if self._shared and self.path.exists():
            with open(self.path, "r+b") as file:
                _allocate(file.fileno(), self.span)

    def sync(self) -> None:
        self.array.flush()

    def sample(self) -> bytes:
        """It tells a map from a file that has since taken the name of its own."""
        return self.array[tuple(slice(None, None, max(1, size // 4)) for size in self.shape)].tobytes()

    def _let_go(self) -> None:
        """The pages stay in the system's cache, and no longer count as this process's."""
        if self._shared and hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)

    @staticmethod
    def _open(path: Path, stamp: tuple[int, ...], layout: tuple[Any, ...], sample: bytes) -> Source:
        _check_stamp(path, stamp)
        (shape, dtype, first, strides), whole = layout, np.memmap(path, np.uint8, "r")
        array: Any = np.ndarray.__new__(np.memmap, shape, dtype, whole, first, strides)
        array.filename, array.offset, array.mode = path, 0, "r"
        if (source := MemoryMap(array)).sample() != sample:
            raise StoreError(f"{path} has been replaced since it was mapped")
        return source


def _allocate(descriptor: int, span: range) -> None:
    if span and hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, span.start, len(span))
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


def _same_file(first: Path, second: Path) -> bool:
    return second.exists() and first.samefile(second)


class ZarrArray(Source):
    def __init__(self, array: Any) -> None:
        from zarr.storage import LocalStore

        super().__init__(array, array.chunks)
        self.shards = tuple(array.shards or self.chunks)
        self.where, self.read_only = str(array.store_path), array.read_only
        self.attributes = array.attrs if array.store.supports_deletes else None  # a zip file only grows
        if type(array.store) is LocalStore:
            self.path = (array.store.root / array.path).resolve()
            self.where, self.journal = str(self.path), Path(f"{self.path}{JOURNAL}")

    def get(self, window: Window, into: NDArray[Any]) -> None:
        from zarr.core.buffer import default_buffer_prototype

        self.array.get_basic_selection(window, out=default_buffer_prototype().nd_buffer(into))

    def overlaps(self, out: Source) -> bool:
        return isinstance(out, ZarrArray) and _location(self.array) == _location(out.array)

    def address(self) -> Callable[[], Source] | None:
        if self.path is not None:
            document = self.path / ("zarr.json" if self.array.metadata.zarr_format == 3 else ".zarray")
            return partial(self._open, document, _stamp(document))
        protocol = getattr(getattr(self.array.store, "fs", None), "protocol", ())
        shared = _OBJECT_STORES.intersection([protocol] if isinstance(protocol, str) else protocol)
        return partial(ZarrArray, self.array) if shared else None

    def is_unfinished(self) -> bool:
        import zarr

        # An array object keeps the attributes with which it was opened.
        return UNFINISHED in (zarr.open_array(self.path, mode="r") if self.path else self.array).attrs

    @staticmethod
    def _open(document: Path, stamp: tuple[int, ...]) -> Source:
        import zarr

        _check_stamp(document, stamp)
        return ZarrArray(zarr.open_array(document.parent, mode="r"))


def _location(array: Any) -> str:
    """The same for two objects on one Zarr array, through whichever stores they were opened."""
    store = array.store
    while hasattr(store, "_store"):  # Zarr has no public name for what a WrapperStore wraps
        store = vars(store)["_store"]
    protocol = getattr(getattr(store, "fs", None), "protocol", ())
    if root := getattr(store, "root", None) or ("file" in protocol and store.path):
        return str(Path(root, array.path).resolve())
    return f"{store}/{array.path}"


class Hdf5Dataset(Source):
    def __init__(self, array: Any) -> None:
        if not array or array.shape is None:
            raise SettingError(f"{array!r} has no entries to multiply; keep its file open during the product")
        super().__init__(array, array.chunks)
        file = array.file
        self.where, self.read_only = f"{file.filename}:{array.name}", file.mode == "r"
        self.attributes = array.attrs
        # The name may be relative to an earlier working folder, or belong to another file by now.
        path = Path(file.filename).resolve()
        named = file.driver == "sec2" and array.name and path.exists()
        if named and os.path.samestat(path.stat(), os.fstat(file.id.get_vfd_handle())):
            self.path, self.journal = path, Path(f"{path}.{quote(array.name[1:], safe='')}{JOURNAL}")

    def get(self, window: Window, into: NDArray[Any]) -> None:
        into[...] = self.array[window]

    def overlaps(self, out: Source) -> bool:
        return isinstance(out, Hdf5Dataset) and self.array == out.array

    def address(self) -> Callable[[], Source] | None:
        # Where the other files are missing, HDF5 would read zeros.
        if self.path is None or self.array.is_virtual or self.array.external:
            return None
        self.flush()
        return partial(self._open, self.path, _stamp(self.path), self.array.name)

    def reserve(self) -> None:
        """A write that fails can leave HDF5 unable to close the file, and its other datasets unreadable."""
        array = self.array
        if self.path is None or array.is_virtual or array.external:
            return
        first, taken = array.id.get_offset(), array.id.get_storage_size()
        if first is not None and taken:
            _allocate(array.file.id.get_vfd_handle(), range(first, first + array.nbytes))
        elif not array.compression and array.nbytes - taken > shutil.disk_usage(self.path).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def flush(self) -> None:
        if not self.read_only:
            self.array.file.flush()

    @staticmethod
    def _open(path: Path, stamp: tuple[int, ...], name: str) -> Source:
        import h5py

        _check_stamp(path, stamp)
        return Hdf5Dataset(h5py.File(path, "r", locking=False)[name])  # the caller may hold it open to write


class DaskArray(Source):
    read_only = True

    def __init__(self, array: Any) -> None:
        if any(map(math.isnan, array.shape)):
            raise SettingError(
                f"a Dask array of shape {array.shape} has chunks of unknown size; "
                "call its compute_chunk_sizes() first"
            )
        super().__init__(array, array.chunksize)
        self.where = f"the Dask array {array.name}"

    def get(self, window: Window, into: NDArray[Any]) -> None:
        block = self.array[window].compute()
        if np.ma.is_masked(block):
            raise ValueError("it has masked entries")
        np.copyto(into, block, casting="same_kind")

    def overlaps(self, out: Source) -> bool:
        return any(source.overlaps(out) for source in self._inputs())

    def is_unfinished(self) -> bool:
        return any(source.is_unfinished() for source in self._inputs())

    def _inputs(self) -> Iterator[Source]:
        """The stored arrays that its graph holds, as that of ``from_array`` and ``from_zarr`` does."""
        for task in self.array.__dask_graph__().values():
            if is_stored(value := getattr(task, "value", task)) or isinstance(value, np.memmap):
                yield store_of(value).source
