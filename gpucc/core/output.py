"""Where the pieces of C go. The caller's ``out`` is written only once the whole product has succeeded."""

from __future__ import annotations

import tempfile
import weakref
from contextlib import suppress
from typing import IO

import numpy as np

from gpucc.core.problem import Problem
from gpucc.core.stack import Window
from gpucc.devices import CPU, Array
from gpucc.errors import CapacityError


class Output:
    """Without ``out``, the pieces fill a new ``array``. With it they wait for ``deliver``: in memory if there
    is one, and in a temporary file if there are several, since then they do not fit.
    """

    def __init__(self, problem: Problem) -> None:
        batch, m, _, n = problem.shape
        self.shape = batch, m, n
        self.array: Array = None
        self._device, self._dtype, self._out = problem.device, problem.dtype, problem.out
        self._waiting: list[tuple[Window, Array | None]] = []  # None: it is in the file
        self._file: IO[bytes] | None = None

    def write(self, window: Window, piece: Array) -> None:
        whole = piece.shape == self.shape
        if self._out is None:
            if self.array is None:
                self.array = piece if whole else self._device.xp.empty(self.shape, self._dtype)
            if self.array is not piece:
                self.array[window] = piece
        else:
            with np.errstate(all="ignore", over=np.geterr()["over"]):  # now, since it may raise
                piece = self._device.cast(piece, self._out.dtype)
            self._waiting.append((window, None if not whole and self._spill(piece) else piece))

    def deliver(self) -> None:
        assert self._out is not None
        if self._file is not None:
            self._file.seek(0)
        for window, piece in self._waiting:
            if piece is None:
                piece = np.empty([part.stop - part.start for part in window], self._out.dtype)
                self._file.readinto(piece.reshape(-1).view(np.uint8))  # type: ignore[union-attr]
            self._out.write(window, piece)

    def _spill(self, piece: Array) -> bool:
        """Append a piece to the file. False if there can be no file, so that memory has to do."""
        if self._file is None and not self._waiting and self._device is CPU:
            with suppress(OSError):
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, _discard, self._file)
        if self._file is None:
            return False
        try:
            self._file.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise CapacityError(
                f"the blocks of a {self.shape[1]} × {self.shape[2]} result cannot wait in "
                f"{tempfile.gettempdir()} ({error}), and out is untouched; point TMPDIR at a disk with room"
            ) from error
        return True


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing tries the failed write again
        file.close()
