"""The one place that decides whether a product is direct or on the workers, and its arithmetic."""

from __future__ import annotations

import math
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from gpucc.arithmetic.digits import cut_limbs, resident_range, span_and_range
from gpucc.arithmetic.floats import Floats
from gpucc.arithmetic.limbs import Limbs
from gpucc.codes import Systematic, accuracy, scheme_of
from gpucc.core.promise import Promise, double_of, floating_type, promise_of, working_type
from gpucc.core.request import HOST, Ban, Hardware, Request, Settings
from gpucc.core.shapes import whole_cost
from gpucc.core.steps import Arithmetic
from gpucc.errors import GpuccError
from gpucc.methods.strassen.model import may_pay

# Below these operation counts, handing a product out takes longer than doing it.
_WORTH_A_WORKER = 4e6  # guessed
_WORTH_A_GPU, _WORTH_ANOTHER_GPU = 2e9, 2e11  # guessed, from the rates of buses and GEMMs
_FLOPS_PER_BYTE_MOVED = 16  # guessed: with fewer, it is done before its operands have crossed a bus or link
# Guessed: the multiplications that NumPy's own loops do while the way through BLAS starts, and for each
# entry that it converts.
_FEW_IN_FLOAT16, _FEW_INTEGERS, _STEPS_TO_CONVERT = 25_000, 300_000, 4
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_INT32_MAX = 2**31 - 1
_ANY_TILES = Systematic(1)  # every grid of plain tiles has the same provable bound


class Route(NamedTuple):
    why_direct: str | None  # None if the workers take it
    arithmetic: Arithmetic  # in the narrowest type that will do; a code may call for more digits


class Router:
    def __init__(self, settings: Settings, hardware: Hardware) -> None:
        self._settings, self._hardware = settings, hardware
        self._always_coded = settings.code is not None or settings.verify
        self.route = lru_cache(1024)(self._route)
        self._promise = cache(partial(promise_of, settings))
        # Whether host arrays in a type of BLAS's go to one call of NumPy, unless ``strassen_may_pay``.
        self.passes_floats = (
            self.is_colocated(HOST) and settings.memory_limit is None and not settings.fixed_bits
        )

    def _route(self, request: Request) -> Route:
        dtype, work, promise = request.dtype, floating_type(request.dtype), self._promise(request.dtype)
        if not all(request.shape):
            return Route("the product is empty", Floats(promise, dtype))
        if work is None:
            why = f"workers have no {dtype.name}, so NumPy itself takes this product"
            return Route(why, Floats(promise, dtype))
        why_direct = self._why_direct(request, work)
        if dtype.kind in "biu":
            return Route(why_direct, self._for_integers(request, promise, coded=not why_direct))
        if promise.fixed_bits:  # the route must not depend on the workers
            if Ban.THREADS in request.bans:
                raise GpuccError('no thread can run now, and accuracy="reproducible" needs the workers\' own')
            why_direct = None
        return Route(why_direct, self._for_floats(request, promise, work, coded=not why_direct))

    def strassen_may_pay(self, request: Request) -> bool:
        """Whether Strassen's algorithm is worth weighing against the route. All must be on the host."""
        settings, hardware = self._settings, self._hardware
        return (
            may_pay(request.shape, request.dtype)
            and hardware.plain
            and hardware.devices == (request.source,) == (HOST,)
            and not (settings.code or settings.fixed_bits or request.resident or request.values.repeats)
            and request.bans <= {Ban.SPECULATION}
            and not (request.symmetric and settings.verify)
        )

    def _for_floats(self, request: Request, promise: Promise, work: np.dtype[Any], *, coded: bool) -> Floats:
        last_resort = {Ban.SINGLE, Ban.DECODING} <= request.bans if request.bans else False
        if coded and request.values.repeats:
            # Such sums err by up to half their length in roundoffs. So they get double precision, and if that
            # is what was promised, no greater length than the promise allows.
            span = int(promise.normwise(request.shape.k) / accuracy.DOUBLE_ROUNDOFF)
            return Floats(
                promise, double_of(work), None, None if request.resident else span, coded, last_resort
            )
        if Ban.SINGLE in request.bans:
            return Floats(promise, double_of(work), coded=coded, last_resort=last_resort)
        if not coded and request.dtype.char == "e" and not request.resident:
            few = request.source == HOST and math.prod(request.shape) < _FEW_IN_FLOAT16
            work = request.dtype if few and self._settings.memory_limit is None else work
        return Floats(
            promise, work, None if promise.fixed_bits else self._narrow(request, coded), coded=coded
        )

    def _narrow(self, request: Request, coded: bool) -> np.dtype[Any] | None:
        """Only a GPU multiplies a narrow type, and a resident's blocks are kept in the type of its shards."""
        if request.narrow is None or request.resident or Ban.NARROW in request.bans:
            return None
        devices = (request.source,) if not coded else self._hardware.devices if self._hardware.local else ()
        return request.narrow if devices and HOST not in devices else None

    def _why_direct(self, request: Request, work: np.dtype[Any]) -> str | None:
        if Ban.THREADS in request.bans:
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

    def _for_integers(self, request: Request, promise: Promise, *, coded: bool) -> Arithmetic:
        """Until the magnitudes are known, one limb is assumed. If that loses, they need never be read."""
        (batch, m, k, n), bits, (a, b) = request.shape, _bits(request.dtype), request.values.magnitudes
        code = (self._settings.code or _ANY_TILES) if coded else None
        if coded and request.resident:
            span, exact_range = k, resident_range(scheme_of(_ANY_TILES), max(m, k))
        else:
            if code:
                working_type(code, _FLOAT64, _FLOAT64)  # refuses a code that is hopeless anyway
            span, exact_range = span_and_range(
                scheme_of(code) if code else None, k, None if request.resident else a * b
            )
        digits = cut_limbs(a, b, bits, exact_range, request.resident)
        promise = promise._replace(whole=max(1, digits.a.bound * digits.b.bound))
        limbs = Limbs(promise, _FLOAT64, digits, span)
        if (narrow := self._narrow(request, coded)) and not (digits.a.width or digits.b.width):
            limbs = limbs._replace(span=min(span, _INT32_MAX // max(a * b, 1)), narrow=narrow)
        if coded and not request.resident:
            return limbs.gathered_if_small(request.shape, request.memory_cap)
        if request.source != HOST or request.resident:
            return limbs  # a GPU's float32 may carry too few bits
        entries = digits.a.limbs * m * k + digits.b.limbs * k * n + len(digits.pairs) * m * n
        if batch * m * k * n < _FEW_INTEGERS + _STEPS_TO_CONVERT * batch * entries:
            return Floats(promise._replace(whole=0), request.dtype)
        return limbs.in_type(_FLOAT32, None) if k * a * b <= 2**24 else limbs


def _bits(dtype: np.dtype[Any]) -> int:
    """A boolean product counts the pairs that are both true, so it must not wrap."""
    return 64 if dtype.kind == "b" else 8 * dtype.itemsize
