"""Holding a resident product to the promises, from the matrix's norms and with next to no reading of it.

Errors are entrywise, relative to ``‖row of the matrix‖·‖column of b‖``. Everything here is on the host.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.codes import accuracy
from gpucc.codes.parity import Part
from gpucc.core.promise import Promise
from gpucc.devices import Buffer, Lane
from gpucc.devices.base import Doubles
from gpucc.methods.resident.assembly import Assembly, Decoded, Recoveries, StripeResult, Summing, runs
from gpucc.methods.resident.source import SAMPLED_LINES, StripeSource
from gpucc.verify.certificate import noise_and_need
from gpucc.verify.inspection import SAMPLE_MARGIN, plain_error
from gpucc.verify.projection import random_weights

_MIXING_STEPS = 128  # guessed: roundings in encoding and decoding, at most
_SAMPLED_SHARE = 64  # guessed: one term in so many is read, to bound a sum from below
_LINE_BYTES = 16 << 20  # guessed: of the matrix, read at once in double precision

_rng = np.random.default_rng()


def certified(
    assembly: Assembly, c: NDArray[Any], part: Decoded, promise: Promise, *, repeats: bool
) -> float:
    """The error of the decoded entries, or infinity unless all of them keep the promise.

    As in ``certificate``, the componentwise bound is shown by the lines' angles, by the entry's own size, or
    by a sample of its terms.
    """
    rows, columns, inner = assembly.lines, assembly.columns, assembly.inner
    if rows.special[0, part.lines].any() or columns.special.any() or not np.isfinite(c[part.lines]).all():
        return np.inf
    scales = np.outer(rows.norms[0, part.lines], columns.norms[0])
    if promise.whole:  # rounding will make it exact, whatever the errors' signs
        exact = scales * part.gain * (inner + _MIXING_STEPS) * accuracy.DOUBLE_ROUNDOFF < 0.25
        return 0.0 if exact.all() else np.inf
    plain = accuracy.error_estimate(c.dtype, inner, repeats=repeats)
    unit = plain if repeats else accuracy.product_error(c.dtype, inner)
    error = np.maximum(plain, unit * np.asarray(part.amplification))
    sound = error <= promise.normwise(inner)
    if promise.componentwise:
        noise, needed = noise_and_need(error, c.dtype, promise)
        angles = np.add.outer(rows.angles[0, part.lines], columns.angles[0])
        shown = (np.cos(angles) >= needed) | (abs(c[part.lines]) >= (needed + noise) * scales)
        if not shown.all():
            shown |= _some_terms(assembly, part.lines) >= needed * scales
        sound = sound & shown
    return float(np.where(scales > 0, error, 0).max()) if (sound | (scales == 0)).all() else np.inf


def _some_terms(assembly: Assembly, lines: slice) -> Doubles:
    """A lower bound on ``|matrix| @ |b|`` in those lines. The terms are neighbours, so few pages are read."""
    count = min(assembly.inner, max(SAMPLED_LINES, assembly.inner // _SAMPLED_SHARE))
    along = slice(start := (assembly.inner - count) // 2, start + count)
    sizes = abs(assembly.source.lines(lines, assembly.transposed, along))
    assembly.source.drop_pages()
    return blas.matmul(sizes, abs(assembly.host_b[along]))


def sampled_error(assembly: Assembly, c: Buffer, among: slice, lane: Lane, *, fixed: bool = False) -> float:
    """What a few entries, recomputed in double precision, suggest of the worst one."""
    source = assembly.source
    if assembly.transposed:
        lines, a = source.sampled, source.device.adopt(source.sample).transposed()
    else:
        start, stop, _ = among.indices(source.m)
        start = (start + stop) // 2 if fixed else int(_rng.integers(start, stop))
        a = source.read(lines := slice(start, min(stop, start + SAMPLED_LINES)))
    operands = lane.fetch(a), lane.fetch(assembly.b), c.view(lines, slice(None))
    error = plain_error(lane, *operands, fixed=fixed)
    if not assembly.transposed:
        source.drop_pages()
    return SAMPLE_MARGIN * error


class Checksums(NamedTuple):
    """Secret random sums of the matrix's lines, one for each block of them. No worker ever sees them."""

    weights: Doubles  # for each line: ±[1, 2) over its norm
    starts: NDArray[np.intp]
    sums: NDArray[Any]  # (blocks, inner)


def checksums_of(source: StripeSource, transposed: bool) -> Checksums:
    """Made at their first use, in one pass over the source."""
    if transposed not in source.checksums:
        lines = source.columns if transposed else source.rows
        down, (length, inner) = lines.down[0], (source.k, source.m) if transposed else (source.m, source.k)
        weights = random_weights(_rng, (length,))
        weights = np.where(down > 0, weights / np.where(down > 0, lines.norms[0], 1), 0)
        # Guessed: honest rounding grows with the root of a block's length, and must stay below the tolerance.
        starts = np.arange(0, length, step := 64 if source.dtype.char in "fF" else 256)
        sums = np.zeros((len(starts), inner), np.promote_types(source.dtype, np.float64))
        for band in source.bands():
            values, factors = source.lines(band, False), weights if transposed else weights[band, None]
            values = np.where(factors != 0, values * factors, 0)
            if transposed:
                sums[:, band] = np.add.reduceat(values, starts, axis=1).T
            else:
                blocks, firsts = np.unique(np.arange(band.start, band.stop) // step, return_index=True)
                sums[blocks] += np.add.reduceat(values, firsts)
        source.checksums[transposed] = Checksums(weights, starts, sums)
    return source.checksums[transposed]


def suspects(assembly: Assembly, c: NDArray[Any], tolerance: float) -> Iterator[slice]:
    """Lines of C that may hold an error above ``tolerance``, or that no checksum covers."""
    weights, starts, sums = checksums_of(assembly.source, assembly.transposed)
    lines, columns = assembly.lines, assembly.columns
    found = np.add.reduceat(np.where(weights[:, None] != 0, c * weights[:, None], 0), starts)
    wrong = ~(abs(found - blas.matmul(sums, assembly.host_b)) <= tolerance / 2 * columns.norms).all(axis=1)
    unchecked = lines.special[0] | columns.special.any() | ((lines.norms[0] == 0) & (c != 0).any(axis=1))
    edges, step = [*starts.tolist(), len(c)], max(1, _LINE_BYTES // (sums.itemsize * assembly.inner))
    for block in np.flatnonzero(wrong | np.logical_or.reduceat(unchecked, starts)):
        for top in range(edges[block], edges[block + 1], step):
            yield slice(top, min(top + step, edges[block + 1]))


@blas.guarded
def recompute(assembly: Assembly, c: NDArray[Any], lines: slice) -> tuple[NDArray[Any], Doubles]:
    """Those lines of C from the source, and the errors of ``c`` in them: infinite where either is special."""
    source, a = assembly.source, assembly.source.lines(lines, assembly.transposed)
    source.drop_pages()
    right, special = a @ assembly.host_b, assembly.lines.special[0, lines, None] | assembly.columns.special
    if special.any():  # where single precision overflows, so must this
        right = np.where(special, a.astype(source.dtype) @ assembly.host_b, right)
    differences = abs(c[lines] - right)
    errors = differences / np.outer(assembly.lines.norms[0, lines], assembly.columns.norms[0])
    errors = np.where(differences == 0, 0, np.where(np.isnan(errors), np.inf, errors))
    return right, np.where(special, np.nan, errors)


@blas.guarded
def culprits(
    assembly: Assembly, results: Sequence[StripeResult], recoveries: Recoveries, line: int, column: int
) -> list[StripeResult]:
    """The results that are off by more than rounding can explain, where they feed an entry of C."""
    source, height = assembly.source, assembly.source.height
    down, unit = source.rows.down[0], accuracy.roundoff(source.dtype)
    steps, tiny = 2 * (assembly.inner + _MIXING_STEPS), float(np.finfo(source.dtype).tiny)
    if isinstance(assembly, Summing):
        values = source.lines(slice(line, line + 1), True)[0]
    else:
        rows, x = slice(line % height, None, height), assembly.host_b[:, column]
        a, (values, sizes) = source.lines(rows, False), np.zeros((2, source.m), np.complex128)
        values[rows], sizes[rows] = a @ x, abs(a) @ abs(x) + tiny / unit * (abs(a).sum(axis=1) + abs(x).sum())
    source.drop_pages()

    def of_part(part: Part, by_row: NDArray[Any], signed: bool) -> NDArray[Any]:
        if isinstance(part, int):
            return by_row[source.band(part)]
        scales = source.by_stripe(down, part.stripes)
        scaled = np.where(scales > 0, source.by_stripe(by_row, part.stripes) * scales, 0)
        return (part.weights if signed else abs(part.weights)) @ scaled

    wrong = []
    for result in results:
        entries = result.buffer.device.download(result.buffer)[0, :, column]
        if isinstance(assembly, Summing):
            y = assembly.host_operand(result.parts, recoveries)[:, column].astype(values.dtype)
            of_a, sized = (
                np.concatenate([of_part(part, v, v is values) for part in result.parts])
                for v in (values, abs(values))
            )
            found, expected = entries[line], of_a @ y
            size = sized @ abs(y) + tiny / unit * (sized.sum() + abs(y).sum())
        else:
            expected, size = (
                np.concatenate([of_part(part, v, v is values) for part in result.parts])
                for v in (values, sizes)
            )
            asked = np.zeros(len(entries), bool)
            for _, inside, _ in runs(result.parts, height, source.m):
                asked[inside][line % height :: height] = True
            found, expected, size = entries[asked], expected[asked], size[asked].real
        slack = steps * (unit * size + tiny)
        trusted = slack < unit * float(np.finfo(source.dtype).max)  # no honest sum overflows
        if np.any(trusted & ~(abs(found - expected) <= slack)):
            wrong.append(result)
    return wrong
