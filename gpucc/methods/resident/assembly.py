"""The two directions of a product on stripes: what each task is given, and how the results become C.

``W @ x`` gives every task all of x, and stacks the results. A missing stripe's rows are solved for.

``W.T @ y`` gives each stripe its rows of y, and adds the results. A missing stripe's rows go to the parities
instead, as z. That brings in the group's other stripes too, which are therefore given ``y - weight·z``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes.parity import Part, Recovery
from gpucc.devices import CPU, Buffer, Lane
from gpucc.devices.base import Doubles
from gpucc.methods.resident.source import HOST_LANE, StripeSource
from gpucc.verify.scaling import Lines, safe_range
from gpucc.workers.base import Shard

_ALL = slice(None)

Recoveries = tuple[Recovery, ...]


class StripeResult(NamedTuple):
    """The result of one task, or of one stripe that the master has multiplied."""

    parts: tuple[Part, ...]
    buffer: Buffer


class Decoded(NamedTuple):
    """Lines of C that hold decoding's noise, and the stripes whose absence brought it."""

    lines: slice
    stripes: tuple[int, ...]
    amplification: float | Doubles  # of a plain product's error, for all their entries or for each
    gain: float | Doubles  # the same if every error has the worst sign


class Assembly(ABC):
    """For one product of ``source`` and ``b``, which is on the same device."""

    transposed: bool

    def __init__(self, source: StripeSource, b: Buffer) -> None:
        self.source, self.b, self.n = source, b, b.array.shape[2]
        self.length, self.inner = (source.k, source.m) if self.transposed else (source.m, source.k)

    @property
    def lines(self) -> Lines:
        """The rows of the matrix, as this product sees it."""
        return self.source.columns if self.transposed else self.source.rows

    @cached_property
    def host_b(self) -> NDArray[Any]:
        return self.b.device.download(self.b)[0]

    @cached_property
    def columns(self) -> Lines:
        scan = HOST_LANE.scan(Buffer(self.host_b[None], CPU), 1)
        return Lines(*scan, self.inner, self.source.dtype, self.lines)

    @abstractmethod
    def variant(self, parts: Sequence[Part], recoveries: Recoveries) -> Hashable:
        """Tasks on the same parts with equal variants have the same result."""

    @abstractmethod
    def operand(self, parts: tuple[Part, ...], recoveries: Recoveries) -> Shard:
        """What the task on ``parts`` multiplies them by."""

    def any_operand(self, part: Part) -> Shard:
        """For a task whose result will not be used."""
        return Shard(self.b.view(slice(self.source.height_of(part) if self.transposed else None), _ALL))

    @abstractmethod
    def result_shape(self, parts: Sequence[Part]) -> tuple[int, ...]: ...

    @abstractmethod
    def add_from_source(self, stripe: int, results: list[StripeResult]) -> None:
        """Multiply a stripe in this thread, and add it to such ``results``."""

    @abstractmethod
    def assemble(self, results: Sequence[StripeResult], recoveries: Recoveries, lane: Lane) -> Buffer:
        """C on the device of ``lane``, which is the host if there are ``recoveries``."""

    @abstractmethod
    def decoded(self, recoveries: Recoveries) -> Iterator[Decoded]: ...

    def _multiply(self, a: Buffer, b: Buffer) -> Buffer:
        product = self.source.lane.multiply(a, b)[0]
        self.source.drop_pages()
        return product


class Stacking(Assembly):
    transposed = False

    def variant(self, parts: Sequence[Part], recoveries: Recoveries) -> Hashable:
        return None

    def operand(self, parts: tuple[Part, ...], recoveries: Recoveries) -> Shard:
        return self._whole

    def result_shape(self, parts: Sequence[Part]) -> tuple[int, ...]:
        return 1, sum(map(self.source.height_of, parts)), self.n

    def add_from_source(self, stripe: int, results: list[StripeResult]) -> None:
        results.append(
            StripeResult((stripe,), self._multiply(self.source.read(self.source.band(stripe)), self.b))
        )

    def assemble(self, results: Sequence[StripeResult], recoveries: Recoveries, lane: Lane) -> Buffer:
        source, parities = self.source, {}
        c = new_result(lane, (1, self.length, self.n), source.dtype)
        for parts, buffer in results:
            result = lane.fetch(buffer)
            for first, inside, outside in runs(parts, source.height, source.m):
                if isinstance(first, int):
                    lane.copy(result.view(inside, _ALL), window := c.view(outside, _ALL))
                    c.ready = window.ready
                else:
                    parities[first] = result.array[0, inside]
        for recovery in recoveries:
            self._restore(recovery, np.stack([parities[parity] for parity in recovery.parities]), c.array[0])
        return c

    def decoded(self, recoveries: Recoveries) -> Iterator[Decoded]:
        """Neighbouring stripes go together, since checking takes many small steps."""
        source = self.source
        solutions = {stripe: recovery.solve() for recovery in recoveries for stripe in recovery.missing}
        for _, _, rows in runs(tuple(sorted(solutions)), source.height, source.m):
            stripes = tuple(range(rows.start // source.height, -(-rows.stop // source.height)))
            amplification, gain = np.max([solutions[stripe][2:] for stripe in stripes], axis=0).tolist()
            yield Decoded(rows, stripes, amplification, gain)

    @cached_property
    def _whole(self) -> Shard:
        return Shard(self.b, shared=True)

    def _restore(self, recovery: Recovery, parities: NDArray[Any], c: NDArray[Any]) -> None:
        source, (inverse, weights, _, _) = self.source, recovery.solve()
        down = source.by_stripe(source.rows.down[0], recovery.known)[:, :, None]
        known = np.where(down > 0, source.by_stripe(c, recovery.known) * down, 0)
        scaled = _mix(inverse, parities - _mix(weights, known))
        for stripe, rows in zip(recovery.missing, scaled, strict=True):
            up = source.rows.up[0, source.band(stripe), None]
            c[source.band(stripe)] = np.where(up > 0, rows[: len(up)] * up, 0)


class Summing(Assembly):
    transposed = True

    def __init__(self, source: StripeSource, b: Buffer) -> None:
        super().__init__(source, b)
        self._changes: dict[Recoveries, dict[Part, NDArray[Any]]] = {}

    def variant(self, parts: Sequence[Part], recoveries: Recoveries) -> Hashable:
        return () if not recoveries or self._changed(recoveries).keys().isdisjoint(parts) else recoveries

    def operand(self, parts: tuple[Part, ...], recoveries: Recoveries) -> Shard:
        source, lane = self.source, self.source.lane
        if self.variant(parts, recoveries):
            return Shard(Buffer(self.host_operand(parts, recoveries)[None], CPU))
        found = runs(parts, source.height, source.m)
        if len(found) == 1:
            return Shard(self.b.view(found[0][2], _ALL))
        gathered = lane.empty((1, found[-1][1].stop, self.n), source.dtype)
        for _, inside, outside in found:
            lane.copy(self.b.view(outside, _ALL), window := gathered.view(inside, _ALL))
            gathered.ready = window.ready
        return Shard(gathered)

    def host_operand(self, parts: Sequence[Part], recoveries: Recoveries) -> NDArray[Any]:
        changed, band = self._changed(recoveries), self.source.band
        blocks = [
            self.host_b[band(p)] if isinstance(p, int) and p not in changed else changed[p] for p in parts
        ]
        return np.concatenate(blocks, dtype=self.source.dtype)

    def result_shape(self, parts: Sequence[Part]) -> tuple[int, ...]:
        return 1, self.length, self.n

    def add_from_source(self, stripe: int, results: list[StripeResult]) -> None:
        band = self.source.band(stripe)
        term = self._multiply(self.source.read(band).transposed(), self.b.view(band, _ALL))
        results[:] = [StripeResult((), self.source.lane.sum([results[0].buffer, term]) if results else term)]

    def assemble(self, results: Sequence[StripeResult], recoveries: Recoveries, lane: Lane) -> Buffer:
        c = new_result(lane, (1, self.length, self.n), self.source.dtype)
        lane.copy(lane.sum([lane.fetch(result.buffer) for result in results]), c)
        return c

    def decoded(self, recoveries: Recoveries) -> Iterator[Decoded]:
        """Each entry is one long sum, whose further terms are the scaled stripes' times multiples of z."""
        if not recoveries:
            return
        source, changed, added = self.source, self._changed(recoveries), np.zeros(self.n)
        missing = tuple(stripe for recovery in recoveries for stripe in recovery.missing)
        for recovery in recoveries:
            norms = HOST_LANE.norms(Buffer(np.stack([changed[p] for p in recovery.parities]), CPU), 1)
            weights = np.stack([parity.weights for parity in recovery.parities])
            added = np.hypot(
                added, np.hypot.reduce(blas.matmul(abs(weights).T, norms))
            )  # squares might underflow
        # A column may be so small beside its rows that it underflows in a parity, which is noise too.
        scaled = source.scaled_columns + safe_range(source.dtype)[0]
        of_a, of_b = (np.where(x.norms[0] > 0, x.norms[0], np.inf) for x in (self.lines, self.columns))
        amplification = 1 + 2 * np.outer(scaled / of_a, added / of_b)
        if source.by_stripe(source.rows.special[0], missing).any():  # a parity holds zeros for such rows
            amplification[:] = np.inf
        yield Decoded(_ALL, missing, amplification, amplification)

    def _changed(self, recoveries: Recoveries) -> dict[Part, NDArray[Any]]:
        """The rows for each parity and for the stripes that it holds beside the missing ones.

        While shards move, a stripe may be in two groups, and then both changes apply.
        """
        if recoveries not in self._changes:
            source, changed = self.source, self._changes.setdefault(recoveries, {})
            for recovery in recoveries:
                (inverse, weights, _, _), missing, known = recovery.solve(), recovery.missing, recovery.known
                up = source.by_stripe(source.rows.up[0], missing)[:, :, None]
                z = _mix(inverse.T, source.by_stripe(self.host_b, missing) * up)
                down = source.by_stripe(source.rows.down[0], known)[:, :, None]
                changed.update(zip(recovery.parities, z, strict=True))
                for stripe, brought in zip(known, down * _mix(weights.T, z), strict=True):
                    rows = changed.get(stripe, self.host_b[source.band(stripe)])
                    changed[stripe] = rows - brought[: len(rows)]
        return self._changes[recoveries]


@lru_cache(maxsize=1024)
def runs(parts: tuple[Part, ...], height: int, rows: int) -> tuple[tuple[Part, slice, slice], ...]:
    """Each parity or run of neighbouring stripes: its first part, its rows in the task, and in the matrix."""
    found: list[tuple[Part, slice, slice]] = []
    at = 0
    for part in parts:
        top = part * height if isinstance(part, int) else -2 * height
        count = min(height, rows - top)
        if found and found[-1][2].stop == top:
            first, inside, outside = found.pop()
            found.append((first, slice(inside.start, at + count), slice(outside.start, top + count)))
        else:
            found.append((part, slice(at, at + count), slice(top, top + count)))
        at += count
    return tuple(found)


def new_result(lane: Lane, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Buffer:
    """In memory that belongs to the caller's stream."""
    with lane.device.activate():
        return lane.device.adopt(lane.device.xp.empty(shape, dtype))


@blas.guarded
def _mix(weights: Doubles, blocks: NDArray[Any]) -> NDArray[Any]:
    """``Σ weights[i, j] · blocks[j]`` for each i."""
    return (weights @ blocks.reshape(len(blocks), math.prod(blocks.shape[1:]))).reshape(-1, *blocks.shape[1:])
