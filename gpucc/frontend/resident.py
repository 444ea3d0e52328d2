"""A matrix kept on an engine's workers. This module imports SciPy, so it is loaded only on demand."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from gpucc.devices import CPU, Array, device_of
from gpucc.engine import Pinned, Runtime
from gpucc.errors import GpuccError
from gpucc.frontend.factor import Factor
from gpucc.frontend.operands import Held, as_array, is_cupy, is_tensor
from gpucc.frontend.products import working_dtype

if TYPE_CHECKING:
    from gpucc.frontend.engine import Engine

_RELEASED = "this resident matrix has been released; make another with engine.resident"


class _PinnedFactor(Factor):
    """A factor whose forms are encoded at their first use, and kept."""

    resident = True

    def __init__(self, runtime: Runtime, array: Array) -> None:
        super().__init__(array)
        self._runtime = runtime
        self._lock = threading.Lock()
        self._pins: dict[Hashable, Pinned] | None = {}

    def form(self, key: Hashable, make: Callable[[], Array]) -> Pinned:
        with self._lock:
            if self._pins is None:
                raise GpuccError(_RELEASED)
            if key not in self._pins:
                self._pins[key] = self._runtime.pin(make(), copy=False)
            return self._pins[key]

    def release(self) -> None:
        with self._lock:
            pins, self._pins = self._pins or {}, None
        for pin in pins.values():
            pin.release()


class _Store:
    """What a resident matrix shares with its transpose and its adjoint."""

    def __init__(self, runtime: Runtime, matrix: Array) -> None:
        self.shape, self.dtype, self.device = matrix.shape, matrix.dtype.newbyteorder("="), device_of(matrix)
        self._runtime = runtime
        self._lock = threading.Lock()
        with self.device.activate(), self.device.capture():  # complete on exit, so any stream may read it
            first = _PinnedFactor(runtime, matrix.astype(self.dtype)[None])
            if matrix.size and (work := working_dtype(self.dtype)) is not None:
                first.cast(work)
        self._factors = {(False, False): first}

    def factor(self, transposed: bool, conjugated: bool) -> Factor:
        key = (transposed, conjugated and self.dtype.kind == "c")
        with self._lock:
            if not self._factors:
                raise GpuccError(_RELEASED)
            if key not in self._factors:
                with self.device.activate(), self.device.capture():
                    array = self._factors[False, False].array
                    array = array.conj() if key[1] else array
                self._factors[key] = _PinnedFactor(
                    self._runtime, array.transpose(0, 2, 1) if key[0] else array
                )
            return self._factors[key]

    def release(self) -> None:
        with self._lock:
            factors, self._factors = self._factors, {}
        for factor in factors.values():
            factor.release()


class Resident(Held, LinearOperator):
    """A matrix whose coded shards stay on the workers. ``Engine.resident`` makes one.

    ``w @ x`` and ``x @ w`` follow ``numpy.matmul``. ``w.T`` and ``w.H`` are resident too, and are encoded at
    their first use. As a ``LinearOperator`` it goes straight into SciPy's iterative solvers.
    """

    def __init__(self, engine: Engine, store: _Store, transposed: bool = False, conjugated: bool = False):
        super().__init__(store.dtype, store.shape[::-1] if transposed else store.shape)
        self._engine, self._store = engine, store
        self._transposed, self._conjugated = transposed, conjugated

    @classmethod
    def _of(cls, engine: Engine, matrix: Any) -> Resident:
        array = None if issparse(matrix) else as_array(matrix)
        if array is None or array.dtype.kind not in "biufc":
            what = type(matrix).__name__ if array is None else f"dtype {array.dtype}"
            raise TypeError(f"a resident matrix must be a plain, dense array of numbers, not {what}")
        if array.ndim != 2:
            raise ValueError(f"a resident matrix must have 2 dimensions, not shape {array.shape}")
        engine._runtime.check_fits(
            array.nbytes, device_of(array), f"a resident matrix of shape {array.shape}"
        )
        return cls(engine, _Store(engine._runtime, array))

    def release(self) -> None:
        """Free the matrix and its shards, those of ``.T`` and ``.H`` included. Dropping them all does too."""
        self._store.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.release()

    def __matmul__(self, x: Any) -> Any:
        return super().dot(x) if isinstance(x, LinearOperator) else self._apply(x)

    def __rmatmul__(self, x: Any) -> Any:
        return self._apply(x, from_left=True)

    def dot(self, x: Any) -> Any:
        return super().dot(x) if np.isscalar(x) else self @ x

    def _apply(self, x: Any, *, from_left: bool = False) -> Any:
        x, device = x.toarray() if issparse(x) else x, self._store.device
        # SciPy's solvers keep their vectors on the host, wherever the matrix is.
        if device is not CPU and not is_cupy(x) and not is_tensor(x):
            with device.activate():
                y = self._apply(device.xp.asarray(x), from_left=from_left)
                return device.download(device.adopt(y.reshape(1, 1, y.size))).reshape(y.shape)
        return self._engine.matmul(x, self) if from_left else self._engine.matmul(self, x)

    _matvec = _matmat = _apply

    def _rmatvec(self, x: Any) -> Any:
        return self._adjoint()._apply(x)

    _rmatmat = _rmatvec

    def _transpose(self) -> Resident:
        return Resident(self._engine, self._store, not self._transposed, self._conjugated)

    def _adjoint(self) -> Resident:
        return Resident(self._engine, self._store, not self._transposed, not self._conjugated)

    def _factor(self, transposed: bool = False) -> Factor:
        return self._store.factor(self._transposed != transposed, self._conjugated)
