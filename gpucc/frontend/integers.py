"""Exact integer and boolean products, from floating-point products of small limbs.

Write ``A = Σ 2^(v·i)·Aᵢ`` and ``B = Σ 2^(w·j)·Bⱼ``, with whole ``|Aᵢ| ≤ α`` and ``|Bⱼ| ≤ β``. Modulo
``2^bits``, where NumPy wraps, ``AB = Σ 2^(v·i + w·j)·AᵢBⱼ`` over the pairs with ``v·i + w·j < bits``. So it
is enough that each ``AᵢBⱼ``, of inner length k, comes out exact:

- By BLAS. Every partial sum, in any order, is a whole number of magnitude at most ``kαβ``. If that is at most
  2^53 (2^24 in float32), each is representable and nothing is ever rounded.
- By a code. The engine bounds the error by ``τ·‖row‖·‖column‖ ≤ τ·(√k·α)·(√k·β) = τkαβ``. If that is below
  1/2, the nearest whole number is the true one.

Both say ``αβ ≤ room(k)``. Where k leaves too little room, it is cut into spans whose products are added.
"""

from __future__ import annotations

from functools import lru_cache, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices import CPU, Array
from gpucc.engine import Runtime, Ticket
from gpucc.errors import AccuracyError
from gpucc.frontend.factor import Factor, plain_product

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# Below this room, halving k costs less than the further limbs would.
_AMPLE_ROOM = 1 << 20


class Limbs(NamedTuple):
    """A cut of integers into ``pieces`` balanced digits of ``width`` bits. Width 0 leaves them whole."""

    width: int
    pieces: int
    bound: int  # on the magnitude of a limb

    @classmethod
    def within(cls, bound: int, magnitude: int, bits: int) -> Limbs:
        """The fewest limbs of at most ``bound`` (2 or more) for values up to ``magnitude``, modulo 2^bits."""
        if magnitude <= bound:
            return cls(0, 1, max(magnitude, 1))
        width = bound.bit_length()
        half = 1 << (width - 1)
        pieces, reach = 1, half - 1  # digits lie in [-half, half), so they reach least far upwards
        while reach < magnitude and width * pieces < bits:
            pieces, reach = pieces + 1, (reach << width) + half - 1
        return cls(width, pieces, half)

    def limb(self, x: Array, index: int, dtype: np.dtype[Any]) -> Array:
        if not self.width:
            return x.astype(dtype)
        # With half added to every digit, the balanced digits are plain bit fields.
        half = 1 << (self.width - 1)
        y = x.astype(np.uint64)
        y += np.uint64(sum(half << (self.width * i) for i in range(index + 1)) % 2**64)
        y >>= np.uint64(self.width * index)
        y &= np.uint64(2 * half - 1)
        limb = y.view(np.int64).astype(dtype)
        limb -= half
        return limb


class Scheme(NamedTuple):
    """How one integer product is taken."""

    a: Limbs
    b: Limbs
    pairs: tuple[tuple[int, int], ...]  # the limb products that reach the result


@lru_cache(maxsize=256)
def choose_scheme(a: int, b: int, bits: int, room: int, resident: bool = False) -> Scheme:
    """The fewest limb products, for magnitudes ``a`` and ``b`` and a room of at least 4.

    A resident A is cut without regard to B, so that its shards serve every B.
    """

    def scheme(bound: int) -> Scheme:
        left = Limbs.within(bound, a, bits)
        right = Limbs.within(room // left.bound, b, bits)
        pairs = ((i, j) for i in range(left.pieces) for j in range(right.pieces))
        return Scheme(left, right, tuple((i, j) for i, j in pairs if left.width * i + right.width * j < bits))

    if resident:
        return scheme(1 << (room.bit_length() - 1) // 2)
    if a * b <= room:
        return Scheme(Limbs(0, 1, a), Limbs(0, 1, b), ((0, 0),))
    bounds = [1 << e for e in range(1, room.bit_length() - 1)] + [a] * (2 <= a <= room // 2)
    return min(map(scheme, bounds), key=lambda s: (len(s.pairs), s.a.pieces + s.b.pieces))


def _span_and_room(runtime: Runtime, k: int, needed: int) -> tuple[int, int]:
    """The longest part of k that a coded product may span, and the room that it leaves."""
    span = k
    while True:
        room = min(ceil(0.5 / runtime.provable_tolerance(span)) - 1, 2**53) // span
        if room >= needed or (span <= 64 and room >= 4):
            return span, room
        if span == 1:
            raise AccuracyError("this engine's code is too inexact for integers; choose a smaller code")
        span = (span + 1) // 2


def multiply_integers(
    runtime: Runtime, ticket: Ticket, a: Factor, b: Factor, dtype: np.dtype[Any], *, direct: bool
) -> Array:
    """``a @ b`` in an integer or boolean ``dtype``, exactly as NumPy has it."""
    xp = a.device.xp
    (batch, m, k), n = a.array.shape, b.array.shape[2]
    on_host = direct and a.device is CPU
    if on_host and numpy_is_faster(batch * m * k * n, batch * (m * k + k * n + m * n)):
        return np.matmul(a.array, b.array, dtype=dtype)  # even with one limb, so the values are not read
    peak = a.magnitude() * b.magnitude()
    if direct:
        span = min(k, 2**32)
        room = 2**53 // span
    else:
        span, room = _span_and_room(runtime, k, _AMPLE_ROOM if a.resident else min(max(peak, 4), _AMPLE_ROOM))
    # A boolean product counts the pairs that are both true, so it must not wrap.
    bits = 64 if dtype.kind == "b" else 8 * dtype.itemsize
    scheme = choose_scheme(a.magnitude(), b.magnitude(), bits, room, a.resident)
    # A GPU's float32 products may carry fewer bits than the type does.
    work = _FLOAT32 if on_host and k * peak <= 2**24 else _FLOAT64

    if on_host:
        entries = scheme.a.pieces * m * k + scheme.b.pieces * k * n + len(scheme.pairs) * m * n
        if numpy_is_faster(batch * m * k * n, batch * entries):
            return np.matmul(a.array, b.array, dtype=dtype)

    total = None
    for start in range(0, k, span):
        left, right = a.array[:, :, start : start + span], b.array[:, start : start + span]
        b_limbs = [scheme.b.limb(right, j, work) for j in range(scheme.b.pieces)]
        for i, j in scheme.pairs:
            if j == 0:
                whole = span == k and not scheme.a.width
                key = (span, start, scheme.a.width, i)
                a_limb = a.cast(work) if whole else a.form(key, partial(scheme.a.limb, left, i, work))
            if direct:
                c = plain_product(a_limb, b_limbs[j])
            else:
                c = runtime.multiply(a_limb, b_limbs[j], ticket, provable=True)
                xp.rint(c, out=c)
            term = c.astype(np.int64).view(np.uint64)
            if shift := scheme.a.width * i + scheme.b.width * j:
                term <<= np.uint64(shift)
            if total is None:
                total = term
            else:
                total += term
    assert total is not None
    return total.view(dtype) if dtype.itemsize == 8 else total.astype(dtype)


def numpy_is_faster(multiplications: int, entries: int) -> bool:
    """Whether NumPy's plain loop beats BLAS on copies: one entry's conversion costs a few of its steps."""
    return multiplications < 300_000 + 4 * entries
