"""A task on a resident matrix: the shards that a worker holds, each times its part of one operand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

from gpucc.devices import Buffer, Lane

_ALL = slice(None)
_TERMS, _TERM_BYTES = 8, 16 << 20  # guessed: the most partial products that wait to be added up

Started = tuple[Buffer, Callable[[], float]]


def multiply_stripes(lane: Lane, shards: Sequence[Buffer], b: Buffer, *, transposed: bool) -> Started:
    """Start the product of the shards, stacked one above the other, and ``b``. See ``Lane.multiply``."""
    edges = accumulate((shard.array.shape[1] for shard in shards), initial=0)
    bands = [slice(*pair) for pair in pairwise(edges)]
    product, waiters = (_summed if transposed else _stacked)(lane, shards, bands, b)

    def wait() -> float:
        lane.wait(product)
        return sum(waiter() for waiter in waiters)

    return product, wait


def _stacked(
    lane: Lane, shards: Sequence[Buffer], bands: list[slice], b: Buffer
) -> tuple[Buffer, list[Callable[[], float]]]:
    out, waiters = lane.empty((1, bands[-1].stop, b.array.shape[2]), b.array.dtype), []
    for shard, band in zip(shards, bands, strict=True):
        part, wait = lane.multiply(shard, b, out.view(band, _ALL))
        waiters.append(wait)
    out.ready = part.ready
    return out, waiters


def _summed(
    lane: Lane, shards: Sequence[Buffer], bands: list[slice], b: Buffer
) -> tuple[Buffer, list[Callable[[], float]]]:
    terms, waiters = [], []
    for shard, band in zip(shards, bands, strict=True):
        term, wait = lane.multiply(shard.transposed(), b.view(band, _ALL))
        terms.append(term)
        waiters.append(wait)
        if len(terms) > 1 and (len(terms) >= _TERMS or len(terms) * term.array.nbytes > _TERM_BYTES):
            terms = [lane.sum(terms)]
    return lane.sum(terms) if len(terms) > 1 else terms[0], waiters
