"""The caller's matrices, read and cast a block at a time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gpucc.arithmetic.digits import Limbs
from gpucc.codes import Code, accuracy
from gpucc.core.plan import FullPlan
from gpucc.core.sampling import look_for_repeats, sample
from gpucc.core.shapes import Shape, small_windows, windows
from gpucc.core.stack import Stack, Window
from gpucc.devices import CPU, Array, Device
from gpucc.devices.cpu_memory import drop_mapped_pages, mapping_of
from gpucc.engine.routes import promised_type
from gpucc.errors import GpuccError
from gpucc.methods.resident.layout import Protection

T = TypeVar("T")

RELEASED = "this resident matrix has been released; make another with engine.resident"

_MAPPED_BYTES = 4 << 20
_NOT_WORTH_A_LOOK = 128  # double precision can afford the worst case of a sum so short


class Operand:
    """A stack of any numeric type, whose entries must not change.

    ``narrowed`` is the result's type if NumPy would cast to that first, and lose something by it.
    """

    def __init__(self, stack: Stack, narrowed: np.dtype[Any] | None = None) -> None:
        self.stack, self.device = stack, stack.device
        self.in_place = stack.in_place and narrowed is None
        self._narrowed = narrowed
        self._magnitude: int | None = None
        self._whole: bool | None = None
        self._repeats: dict[float, bool] = {}
        self._coming_repeats: Callable[[], bool] | None = None
        self._coming_start: Callable[[], Array] | None = None

    def read(self, window: Window, dtype: np.dtype[Any], limbs: Limbs | None = None, index: int = 0) -> Array:
        """A block in ``dtype``, or one limb of it. It is a view if it can be."""
        x = self._values(window)
        if limbs and limbs.width:
            return limbs.limb(x, index, dtype)
        return x.astype(dtype, copy=not x.flags.aligned) if self.device is CPU else self.device.cast(x, dtype)

    def magnitude(self) -> int:
        """The largest absolute value in an integer or boolean operand."""
        if self._magnitude is None:
            if (self.stack.dtype if self._narrowed is None else self._narrowed).kind == "b":
                self._magnitude = 1
            else:
                blocks = [self.stack.view] if self.in_place else self._small_blocks()
                self._magnitude = max(max(-self._scalar(x.min()), self._scalar(x.max())) for x in blocks)
        return self._magnitude

    def is_whole(self) -> bool:
        """Whether every entry is a whole number. Most operands show in their first row that it is not."""
        if self.device is CPU and self.in_place and float(self.stack.view[0, 0, 0].real) % 1 > 0:
            return False
        if self._whole is None:
            start = self._coming_start() if self._coming_start else self._values(self._start())
            blocks = chain([start], self._small_blocks())
            self._whole = self.stack.dtype.kind in "biu" or all(map(self._equals_rounded, blocks))
        return self._whole

    def look_ahead(self, axis: int, roundoff: float | None) -> None:
        """Start fetching what ``is_whole`` and, given its roundoff, ``has_repeats`` will ask for."""
        if self._narrowed is None:
            self._coming_start = sample(self.stack, self._start())
        if roundoff is not None and roundoff not in self._repeats:
            self._coming_repeats = look_for_repeats(self.stack, axis, roundoff)

    def has_repeats(self, axis: int, roundoff: float) -> bool:
        """Whether some line holds many nearly equal entries. An operand is only ever asked about one axis."""
        if roundoff not in self._repeats:
            self._repeats[roundoff] = (self._coming_repeats or look_for_repeats(self.stack, axis, roundoff))()
        return self._repeats[roundoff]

    def _start(self) -> Window:
        return slice(0, 1), slice(0, 1), slice(0, min(256, self.stack.shape[2]))

    def _values(self, window: Window) -> Array:
        x = self.stack.read(window)
        return x if self._narrowed is None else self.device.cast(x, self._narrowed)

    def _small_blocks(self) -> Iterator[Array]:
        """Small enough for the cache on a CPU, and few enough to launch on a GPU."""
        entries, (batch, rows, columns) = 1 << 15 if self.device is CPU else 1 << 24, self.stack.shape
        if (x := self.stack.view) is not None and abs(x.strides[1]) < abs(x.strides[2]):
            return (self._values((i, r, c)) for i, c, r in small_windows((batch, columns, rows), entries))
        return map(self._values, small_windows(self.stack.shape, entries))

    def _equals_rounded(self, x: Array) -> bool:
        if x.dtype.kind == "c":
            return self._equals_rounded(x.real) and self._equals_rounded(x.imag)
        if isinstance(x, np.ndarray):
            return bool((np.rint(x) == x).all())
        # A GPU takes subnormal numbers for zero, so compare the bits.
        x = self.device.cast(x, self.device.product_type(x.dtype))
        bits, rounded = (v.view(f"u{x.dtype.itemsize}") for v in (x, self.device.xp.rint(x)))
        return bool(self._scalar((rounded == bits).all()))

    def _scalar(self, value: Array) -> int:
        return int(self.device.to_host(value).item())


class ResidentMatrix:
    """What a resident matrix shares with its transpose and adjoint. Stripes are rows of ``array``."""

    def __init__(self, array: Array, code: Code, protection: Protection, *, owned: bool) -> None:
        self.striped, self.turned = Operand(Stack(array[None])), Operand(Stack(array.T[None]))
        self.code, self.protection = code, protection
        self.owned = owned  # if not, it is the caller's array, of which no copy may be kept
        self._lock = threading.RLock()
        self._forms: dict[Hashable, Any] | None = {}

    def forms(self) -> Mapping[Hashable, Any]:
        if (forms := self._forms) is None:
            raise GpuccError(RELEASED)
        return forms

    def form(self, key: Hashable, make: Callable[[], T]) -> T:
        """What products of one type read: a cast copy if they are direct, and else a ``Placement``."""
        with self._lock:
            if key not in self.forms():
                self._forms = {**self.forms(), key: make()}
            return cast(T, self.forms()[key])

    def discard(self, key: Hashable, form: object) -> bool:
        """Whether it was still there."""
        with self._lock:
            if not self._forms or self._forms.get(key) is not form:
                return False
            del self._forms[key]
            return True

    def release(self) -> None:
        with self._lock:
            forms, self._forms = self._forms or {}, None
        for form in forms.values():
            if hasattr(form, "release"):
                form.release()


class ResidentOperand(Operand):
    """One view of a resident matrix, whose values are in ``array``."""

    def __init__(self, array: Array, matrix: ResidentMatrix, *, transposed: bool, conjugated: bool) -> None:
        super().__init__(Stack(array[None]))
        self.matrix, self.transposed, self.conjugated = matrix, transposed, conjugated

    def look_ahead(self, axis: int, roundoff: float | None) -> None:
        """Its answers are kept, so only its first product waits for them."""

    def has_repeats(self, axis: int, roundoff: float) -> bool:
        array = self.stack.array
        if roundoff not in self._repeats and mapping_of(array) is not None:  # never much of it in memory
            step = array.shape[1] if self.transposed else max(1, _MAPPED_BYTES // array[0, 0].nbytes)
            found = False
            for top in range(0, array.shape[1], step):
                found = found or look_for_repeats(Stack(array[:, top : top + step]), axis, roundoff)()
                drop_mapped_pages(array)
            self._repeats[roundoff] = found
        return super().has_repeats(axis, roundoff)

    def block(self, window: Window, plan: FullPlan, limb: int) -> Array | ResidentBlock:
        if not plan.direct:
            return ResidentBlock(self, limb)

        def read() -> Array:
            with self.device.capture():  # complete on exit, so any stream may read it
                return self.read(window, plan.dtype, limbs, limb)

        limbs = plan.limbs and plan.limbs.a
        view, inner = (self.transposed, self.conjugated), (window[2].start, window[2].stop)
        return self.matrix.form((view, inner, plan.dtype, limbs.width if limbs else 0, limb), read)


class ResidentBlock(NamedTuple):
    """The whole of a resident operand, or one limb of it, where it lies on the workers."""

    operand: ResidentOperand
    limb: int


class Problem(NamedTuple):
    """``a @ b`` in ``dtype``, perhaps into ``out``. Only ``a`` may be resident."""

    a: Operand
    b: Operand
    dtype: np.dtype[Any]
    out: Stack | None = None
    symmetric: bool = False  # ``b`` is a view of the transpose of ``a``, and neither is resident
    narrow: np.dtype[Any] | None = None  # see ``Request``

    @property
    def shape(self) -> Shape:
        return Shape(*self.a.stack.shape, self.b.stack.shape[2])  # type: ignore[call-arg]

    @property
    def device(self) -> Device:
        return self.b.device

    @property
    def needs_a_look(self) -> bool:
        """Whether ``has_repeats`` depends on the operands' values."""
        return self._roundoff() is not None

    def look_ahead(self) -> None:
        """On a GPU, send for the samples that ordinary operands need, so that they share a round trip."""
        for (operand, axis), roundoff in zip(self._sides(), (self._roundoff(), None), strict=True):
            operand.look_ahead(axis, roundoff)

    def has_repeats(self) -> bool:
        """Whether both operands have lines of nearly equal entries, or are taken to."""
        if (roundoff := self._roundoff()) is None:
            return self.a.stack.shape[2] > accuracy.SHORT_INNER
        return all(x.has_repeats(axis, roundoff) for x, axis in self._sides())

    def _sides(self) -> list[tuple[Operand, int]]:
        """Each operand and the axis of its lines, the one that is quicker to look at first."""
        a, b = self.a, self.b
        first = a.stack.shape[1] < b.stack.shape[2] or isinstance(a, ResidentOperand)
        return [(a, 2), (b, 1)] if first else [(b, 1), (a, 2)]

    def _roundoff(self) -> float | None:
        """None if the sums are too short to be worth a look."""
        promised = promised_type(self.dtype)
        longest = _NOT_WORTH_A_LOOK if promised.char in "dD" else accuracy.SHORT_INNER
        return accuracy.roundoff(promised) if self.a.stack.shape[2] > longest else None

    def read(
        self, plan: FullPlan, items: slice, rows: slice, columns: slice
    ) -> Iterator[tuple[Any, Array, int]]:
        """The pairs of blocks whose products add up to a block of C, each shifted by so many bits.

        A resident A comes as a ``ResidentBlock`` if the plan is coded.
        """
        limbs, dtype = plan.limbs, plan.narrow or plan.dtype
        for (inner,) in windows([self.shape.k], [plan.piece.k]):
            if plan.symmetric and rows == columns:  # cast once, so that NumPy too sees the symmetry
                of_a = self.a.read((items, rows, inner), dtype)
                yield of_a, of_a.transpose(0, 2, 1), 0
                del of_a
                continue
            of_b = [
                self.b.read((items, inner, columns), dtype, limbs and limbs.b, j)
                for j in range(limbs.b.pieces if limbs else 1)
            ]
            for i in range(limbs.a.pieces if limbs else 1):
                if plan.resident and isinstance(self.a, ResidentOperand):
                    of_a = self.a.block((items, rows, inner), plan, i)
                else:
                    of_a = self.a.read((items, rows, inner), dtype, limbs and limbs.a, i)
                for j in range(len(of_b)):
                    if not limbs or (i, j) in limbs.pairs:
                        yield of_a, of_b[j], limbs.shift(i, j) if limbs else 0
                del of_a
            del of_b
