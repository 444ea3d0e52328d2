"""``gpucc.check``: whether anyone's product is right, in O(N²).

A random projection (Freivalds' check) ranks the rows of C by how far off they seem. The worst rows are
multiplied again, and an entry that differs is summed once more on the host, term by term. Only that last sum
can condemn it, so the projection's own noise never raises an alarm.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from gpucc.checks import number
from gpucc.devices import Array
from gpucc.errors import SettingError
from gpucc.frontend.checking.floats import FloatSearch
from gpucc.frontend.checking.integers import wrong_integers
from gpucc.frontend.checking.numbers import on_one_device, read
from gpucc.frontend.checking.outcome import Check, WrongEntry
from gpucc.frontend.checking.tolerance import Tolerance
from gpucc.frontend.folding import Folding
from gpucc.frontend.operands import on_torch_stream
from gpucc.frontend.rules import consult, stand_in

__all__ = ["Check", "WrongEntry", "check"]

MOST_LISTED = 1024
_ENTRIES_AT_ONCE = 1 << 20  # guessed: of a stack of small matrices


def check(a: Any, b: Any, c: Any, /, *, rtol: float | None = None) -> Check:
    """Whether ``c`` is ``a @ b``, whoever computed it, in O(N²). The ``Check`` is true or false.

    It takes what ``matmul`` takes, in any floating or integer type. An integer must be exact, but for
    wrapping around in the type of ``c``. A floating entry may be off by what rounding can explain, or if
    ``rtol`` is given, by ``rtol · (|A||B|)ᵢⱼ``.

    >>> bool(check([[1, 2], [3, 4]], [1, 1], [3, 7]))
    True
    >>> check([[1, 2], [3, 4]], [1, 1], [3, 9]).wrong
    (WrongEntry(index=(1,), found=9, expected=7, error=2, allowed=0),)
    """
    rtol = None if rtol is None else number("rtol", rtol)
    with on_torch_stream(a, b, c):
        given = read("a", a), read("b", b), read("c", c)
        exact = not any(x.precision for x in given)
        device, (x, y, z) = on_one_device([x.array for x in given], host=exact)
        consult(stand_in(x.shape, np.dtype(bool)), stand_in(y.shape, np.dtype(bool)), None, {})
        if z.shape != (shape := Folding(x.shape, y.shape).result_shape):
            raise ValueError(f"c has shape {z.shape}, but the product of {x.shape} and {y.shape} has {shape}")
        if z.dtype.kind == "b":
            raise TypeError(
                "c is boolean, and no projection can check a product by 'and' and 'or'; "
                "check the counts instead, which are the product in an integer type"
            )
        if exact and rtol is not None:
            raise SettingError(
                f"rtol={rtol:g} is for floating types, and integers must be exact; leave it out"
            )
        tolerance = None if exact else Tolerance.of([v.precision for v in given], x.shape[-1], rtol)

        def wrong_entries() -> Iterator[WrongEntry]:
            for start, stacks in _stacks(x, y, z):
                found = (
                    wrong_integers(*stacks) if tolerance is None else FloatSearch(device, *stacks, tolerance)
                )
                for entry in found:
                    place = start + np.ravel_multi_index(entry.index, stacks[2].shape)
                    yield entry._replace(index=tuple(map(int, np.unravel_index(place, shape))))

        with device.activate(), np.errstate(all="ignore"):
            wrong = list(islice(wrong_entries(), MOST_LISTED + 1))
    wrong.sort(key=lambda entry: -entry.error if entry.error == entry.error else -np.inf)  # NaN first
    return Check(tuple(wrong[:MOST_LISTED]), len(wrong) > MOST_LISTED)


def _stacks(a: Array, b: Array, c: Array) -> Iterator[tuple[int, tuple[Array, Array, Array]]]:
    """The product as stacks ``(batch, rows, columns)``, each with the flat index in C at which it starts."""
    if not c.size:
        return
    a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    k, n = b.shape[-2:]
    if prod(b.shape[:-2]) == 1:  # one B serves all of A's rows
        yield 0, (a.reshape(1, c.size // n, k), b.reshape(1, k, n), c.reshape(1, c.size // n, n))
        return
    stack, m = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2]
    arrays = [x.reshape((1,) * (len(stack) + 2 - x.ndim) + x.shape) for x in (a, b, c.reshape(*stack, m, n))]
    step = max(1, _ENTRIES_AT_ONCE // (m * k + k * n + m * n))
    for first in range(0, prod(stack), step):
        # One item is a view, and several are gathered. An axis of length 1 is broadcast.
        items = np.unravel_index(
            first if step == 1 else np.arange(first, min(first + step, prod(stack))), stack
        )
        x, y, z = (v[tuple(i % size for i, size in zip(items, v.shape, strict=False))] for v in arrays)
        yield first * m * n, (x[None], y[None], z[None]) if step == 1 else (x, y, z)
