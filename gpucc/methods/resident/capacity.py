"""How many shards each worker can hold, and what to say when that is too few."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

from gpucc.codes.parity import Part
from gpucc.errors import CapacityError
from gpucc.methods.resident.layout import Protection
from gpucc.methods.resident.source import StripeSource
from gpucc.tables import size_text
from gpucc.tasks.members import Member
from gpucc.workers.base import FreeMemory


def capacities(
    source: StripeSource, memories: Mapping[Member, FreeMemory], held: Mapping[Member, Collection[Part]]
) -> dict[Member, float]:
    """In shards, with those that are held already."""
    found: dict[Member, float] = {}
    neighbours = [m for m in memories if source.lends and m.executor and m.executor.device is source.device]
    for member, free in _free_bytes(memories).items():
        parts = held.get(member, ())
        found[member] = free // source.stripe_bytes + len(parts)
        if member in neighbours and free:  # its plain stripes are views
            found[member] += -(-source.stripes // len(neighbours)) - sum(isinstance(p, int) for p in parts)
    return found


def refusal(
    source: StripeSource, memories: Mapping[Member, FreeMemory], wanted: Protection, survives: int
) -> CapacityError:
    losses, free = min(wanted.survive, len(memories) - 1), _free_bytes(memories).values()
    plain = source.m * source.k * source.dtype.itemsize
    spare = losses if wanted.spares == "copies" else losses / (len(memories) - losses)
    protected = f", and at least {size_text(int(plain * (1 + spare)))} with survive={losses}" * (losses > 0)
    remedies = "add workers, give them more memory, " + (
        f"use a smaller dtype, or pass survive={survives}" if survives >= 0 else "or use a smaller dtype"
    )
    return CapacityError(
        f"a resident matrix of {source.m * source.k:,} {source.dtype} entries takes {size_text(plain)}"
        f"{protected}. The {len(memories)} workers have room for {size_text(sum(free))} in all, from "
        f"{size_text(min(free))} to {size_text(max(free))} each. Nothing was sent; {remedies}"
    )


def _free_bytes(memories: Mapping[Member, FreeMemory]) -> dict[Member, int]:
    sharing = Counter(memory.memory for memory in memories.values())
    return {member: memory.free // sharing[memory.memory] for member, memory in memories.items()}
