"""The record of an output's finished blocks, which exists for just as long as the output is unfinished.

It is lines of JSON. The first has the version and describes the product. Each other one is a block, with the
digests of what was read for it and of what was written. A block counts only if those still hold, so nothing
need reach the disk in any order, and a line that was cut short costs one block.
"""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from gpucc.stores.store import UNFINISHED, Store, StoreError, Window

VERSION = 1
_LOCK_SECONDS = 3.0  # guessed: a product that was cancelled may still be writing its last tile


class JournalEntry(NamedTuple):
    """A finished block, and the digests of its rows of A, its columns of B, and itself."""

    block: Window
    a: int
    b: int
    c: int


class Journal:
    """It is a file beside the output. Where there can be none, it is in the output's attributes, if any."""

    def __init__(self, out: Store, file: IO[str] | None, product: dict[str, Any]) -> None:
        self._out, self._file, self._attributes = out, file, out.source.attributes
        self._header = json.dumps({"version": VERSION, "product": product})
        self._text = ""  # of one that is kept in the attributes
        self.entries: list[JournalEntry] = []  # of earlier runs
        self.is_foreign = False  # whether one of another product was found

    def begin(self) -> None:
        """Read what earlier runs have left, and mark the output as unfinished."""
        if self._file is not None:
            self._file.seek(0)
            found = self._file.read()
        else:
            found = str((self._attributes or {}).get(UNFINISHED, ""))
        header, *lines = found.split("\n")
        if header == self._header:
            self.entries = [entry for line in lines if (entry := _parse(line))]
            self._text = found if self._file is None else ""
        else:
            self._check_version(header)
            self.is_foreign = bool(found)
            if self._file is not None:
                self._file.truncate(0)
            self._append(self._header)
        if self._file is not None and self._attributes is not None:
            self._attributes[UNFINISHED] = f"see {Path(self._file.name).name}"
        self._out.source.flush()

    def add(self, entry: JournalEntry) -> None:
        with self._out.failing("written"):
            self._out.source.flush()
            self._append("\n" + json.dumps([[(part.start, part.stop) for part in entry.block], *entry[1:]]))

    def finish(self) -> None:
        if self._attributes is not None:
            del self._attributes[UNFINISHED]
        self._out.source.sync()
        if self._file is not None:
            if sys.platform == "win32":  # which removes no open file
                self._file.close()
            Path(self._file.name).unlink(missing_ok=True)

    def _append(self, text: str) -> None:
        if self._file is not None:
            self._file.write(text)
            self._file.flush()
        elif self._attributes is not None:
            self._attributes[UNFINISHED] = self._text = self._text + text

    def _check_version(self, header: str) -> None:
        with suppress(ValueError, TypeError, KeyError):
            if (version := json.loads(header)["version"]) != VERSION:
                place = self._file.name if self._file else f"its attribute {UNFINISHED}"
                raise StoreError(
                    f"the journal of {self._out} has version {version}, and this gpucc reads {VERSION}; "
                    f"finish the product with the gpucc that began it, or delete {place} to start again"
                )


@contextmanager
def journal_of(out: Store, product: dict[str, Any]) -> Iterator[Journal]:
    """The journal, held against other products. It is removed if the ``with`` block ends without an error."""
    with out.failing("written"):
        out.source.reserve()
        file = _locked(out)
    try:
        journal = Journal(out, file, product)
        with out.failing("written"):
            journal.begin()
        yield journal
        with out.failing("written"):
            journal.finish()
    finally:
        if file is not None:
            with suppress(OSError):  # closing tries a failed write again
                file.close()


def has_blocks(journal: Path) -> bool:
    """Whether there is such a file, with more than its first line."""
    return journal.exists() and b"\n" in journal.read_bytes()


def _locked(out: Store) -> IO[str] | None:
    path, deadline = out.source.journal, time.monotonic() + _LOCK_SECONDS
    if path is None or not (path.exists() or os.access(path.parent, os.W_OK)):
        return None
    while True:
        file = open(path, "a+", encoding="ascii", errors="replace")  # noqa: SIM115
        # Its holder may have finished and removed it since it was opened.
        if _lock(file) and os.fstat(file.fileno()).st_nlink:
            return file
        file.close()
        if time.monotonic() > deadline:
            raise StoreError(f"another product is writing {out}; wait for it to end, or give another out")
        time.sleep(0.05)


def _lock(file: IO[str]) -> bool:
    """The system lets go of it when the process ends, however that happens."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        pass  # there are no locks here
    return True


def _parse(line: str) -> JournalEntry | None:
    try:
        block, a, b, c = json.loads(line)
        return JournalEntry(tuple(slice(int(start), int(stop)) for start, stop in block), a, b, c)
    except (ValueError, TypeError):
        return None
