"""The one place that decides whether a product is direct or coded, and in which type it is taken."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gpucc.arithmetic.digits import LimbProducts, cut_limbs, resident_range, span_and_range
from gpucc.codes import Code, Systematic, accuracy, scheme_of
from gpucc.core.request import HOST, Hardware, Request, Settings
from gpucc.core.shapes import whole_cost
from gpucc.errors import AccuracyError, GpuccError
from gpucc.methods.strassen.model import may_pay

# Below these operation counts, handing a product out takes longer than doing it. The last two are estimates
# from bus and GEMM rates, not measurements.
_WORTH_A_WORKER = 4e6
_WORTH_A_GPU = 2e9
_WORTH_ANOTHER_GPU = 2e11
_FLOPS_PER_BYTE_MOVED = 16  # a product that does fewer is done before its operands have crossed a bus or link
# NumPy's float16 loop does this many multiplications in the time that the way through float32 takes to start.
_FEW_IN_FLOAT16 = 25_000

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_INT32_MAX = 2**31 - 1
_ANY_TILES = Systematic(1)  # every grid of plain tiles has the same provable bound


class Route(NamedTuple):
    why_direct: str | None  # None if it is coded
    dtype: np.dtype[Any]  # in which blocks are multiplied, unless a code calls for more digits
    limbs: LimbProducts | None = None  # for integers that go through floating point
    span: int | None = None  # the longest part of the inner dimension that one product may take
    narrow: np.dtype[Any] | None = None  # in which tensor cores may read the blocks of plain tiles


class Router:
    def __init__(self, settings: Settings, hardware: Hardware) -> None:
        self._settings, self._hardware = settings, hardware
        self._always_coded = settings.code is not None or settings.verify
        self._reproducible = settings.accuracy == "reproducible"
        # Whether host arrays in a type of BLAS's go to one call of NumPy, unless they ``may_recurse``.
        self.passes_floats = (
            self.is_colocated(HOST) and settings.memory_limit is None and not self._reproducible
        )

    def route(self, request: Request) -> Route:
        dtype, work = request.dtype, _floating_type(request.dtype)
        if not all(request.shape):
            return Route("the product is empty", dtype)
        if work is None:
            return Route(f"workers have no {dtype.name}, so NumPy itself takes this product", dtype)
        why_direct = self._why_direct(request, work)
        if dtype.kind in "biu":
            return self._for_integers(request, why_direct)
        if self._reproducible:  # the route must not depend on the workers
            if request.alone:
                raise GpuccError('no thread can run now, and accuracy="reproducible" needs the workers\' own')
            why_direct = None
        if why_direct and dtype.char == "e" and not request.resident and self._settings.memory_limit is None:
            work = dtype if request.source == HOST and math.prod(request.shape) < _FEW_IN_FLOAT16 else work
        if why_direct or not request.repeats:
            if request.double:
                return Route(why_direct, _double(work))
            return Route(
                why_direct, work, narrow=None if self._reproducible else self._narrow(request, why_direct)
            )
        # Such sums err by up to half their length in roundoffs. So they get double precision, and if that is
        # what was promised, no greater length than the promise allows.
        span = int(accuracy.tolerance(work, request.shape.k) / accuracy.DOUBLE_ROUNDOFF)
        return Route(None, _double(work), span=None if request.resident else min(span, request.shape.k))

    def may_recurse(self, request: Request) -> bool:
        """Whether Strassen's algorithm is worth weighing against the route. All must be on the host."""
        settings, hardware, source = self._settings, self._hardware, request.source
        return (
            may_pay(request.shape, request.dtype)
            and hardware.plain
            and hardware.devices == (source,) == (HOST,)
            and not (settings.code or request.code or self._reproducible or request.resident or request.alone)
            and not (request.unsuited or request.repeats or request.double)
            and not (request.symmetric and settings.verify)
        )

    def _narrow(self, request: Request, why_direct: str | None) -> np.dtype[Any] | None:
        """Only a GPU multiplies a narrow type, and a resident's blocks are kept in the type of its shards."""
        devices = (request.source,) if why_direct else self._hardware.devices if self._hardware.local else ()
        return request.narrow if devices and HOST not in devices and not request.resident else None

    def _why_direct(self, request: Request, work: np.dtype[Any]) -> str | None:
        if request.alone:
            return "no thread can run now, so the caller multiplies"
        hardware, cost = self._hardware, whole_cost(request.shape, work)
        if self._always_coded or request.resident:
            direct = self.is_colocated(request.source)
        else:
            least = _WORTH_A_GPU if request.source == HOST else _WORTH_ANOTHER_GPU
            small = cost.flops < (least if hardware.plain else _WORTH_A_WORKER)
            moved = hardware.plain or not hardware.local
            thin = moved and cost.flops < _FLOPS_PER_BYTE_MOVED * cost.nbytes
            direct = small or thin or self.is_colocated(request.source)
        return "coding cannot pay here, so the caller's thread multiplies" if direct else None

    def is_colocated(self, source: str) -> bool:
        """Whether the workers are mere threads on the operands' device, and nothing calls for a code."""
        return not self._always_coded and self._hardware.plain and self._hardware.devices == (source,)

    def _for_integers(self, request: Request, why_direct: str | None) -> Route:
        """Until the magnitudes are known, one limb is assumed. If that loses, they need never be read."""
        (batch, m, k, n), dtype, (a, b) = request.shape, request.dtype, request.magnitudes or (1, 1)
        if request.resident and not why_direct:
            exact_range = resident_range(scheme_of(_ANY_TILES), max(m, k))
            return Route(None, _FLOAT64, cut_limbs(a, b, _bits(dtype), exact_range, resident=True))
        code = None if why_direct else self._settings.code or _ANY_TILES
        if code:
            working_type(code, _FLOAT64, _FLOAT64)  # refuses a code that is hopeless anyway
        span, exact_range = span_and_range(
            scheme_of(code) if code else None, k, None if request.resident else a * b
        )
        limbs = cut_limbs(a, b, _bits(dtype), exact_range, request.resident)
        if (narrow := self._narrow(request, why_direct)) and not (limbs.a.width or limbs.b.width):
            return Route(why_direct, _FLOAT64, limbs, min(span, _INT32_MAX // max(a * b, 1)), narrow)
        if code or request.source != HOST or request.resident:
            return Route(why_direct, _FLOAT64, limbs, span)  # a GPU's float32 may carry too few bits
        # One entry's conversion costs a few steps of NumPy's plain loop.
        entries = limbs.a.pieces * m * k + limbs.b.pieces * k * n + len(limbs.pairs) * m * n
        if batch * m * k * n < 300_000 + 4 * batch * entries:
            return Route(why_direct, dtype)
        return Route(why_direct, _FLOAT32 if k * a * b <= 2**24 else _FLOAT64, limbs, span)


def working_type(code: Code, least: np.dtype[Any], dtype: np.dtype[Any]) -> np.dtype[Any]:
    """``least``, or its double if the code amplifies too much for the accuracy promised in ``dtype``."""
    scheme = scheme_of(code)
    ideal = 1.0 if scheme.systematic else accuracy.ideal_amplification(scheme)
    for work in least, _double(least):
        if accuracy.AMPLIFICATION_MARGIN * ideal <= (limit := accuracy.amplification_limit(work, dtype)):
            return work
    raise AccuracyError(
        f"{code} amplifies rounding errors {ideal:.3g} times at best, and the promised accuracy in "
        f"{dtype} allows {limit:.3g}; use fewer blocks or levels, or the Chebyshev basis"
    )


def promised_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The floating-point type whose promise applies to a product in ``dtype``."""
    return _floating_type(dtype) or dtype


def _floating_type(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    if dtype.kind in "biu":
        return _FLOAT64
    return _FLOAT32 if dtype.char == "e" else np.dtype(dtype.char) if dtype.char in "fdFD" else None


def _bits(dtype: np.dtype[Any]) -> int:
    """A boolean product counts the pairs that are both true, so it must not wrap."""
    return 64 if dtype.kind == "b" else 8 * dtype.itemsize


def _double(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.promote_types(dtype, np.float64)
