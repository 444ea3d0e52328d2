"""Where the stripes of a resident matrix, and their parities, should lie.

Plain stripes go to the workers in proportion to their speeds. They form *groups*, in which no worker has two.
Each group has one spare for every worker that may be lost, on workers that have none of its stripes. So the
fastest worker's stripes set the number of groups, and with it the storage.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar

from gpucc.codes import MAX_THRESHOLD
from gpucc.codes.parity import Parity, Part

W = TypeVar("W", bound=Hashable)

Spares = Literal["parities", "copies", "some copies"]

# All of these are guessed.
_STRIPES, _FOR_EACH_WORKER = 96, 16  # enough to follow the workers' speeds within a few percent
_FEWEST, _FEWEST_FOR_EACH = 24, 4
_SMALL_BYTES, _LARGE_BYTES = 128 << 10, 8 << 20  # a stripe is worth a call, and holds up no link for long
_WIDEST = 16  # stripes in a group, for each spare. Wider ones would save little, and decode with more noise


def wanted_stripes(nbytes: int, workers: int) -> int:
    fewest = max(_FEWEST, _FEWEST_FOR_EACH * workers, -(-nbytes // _LARGE_BYTES))
    return min(
        MAX_THRESHOLD, max(fewest, min(nbytes // _SMALL_BYTES, max(_STRIPES, _FOR_EACH_WORKER * workers)))
    )


class Protection(NamedTuple):
    """``"some copies"`` is the benchmark's rival: the parities' storage, spent on plain stripes."""

    survive: int
    spares: Spares = "parities"


class Site(NamedTuple):
    """A worker, as a layout sees it."""

    speed: float
    capacity: float = math.inf  # in shards
    held: Collection[Part] = ()


class Group(NamedTuple, Generic[W]):
    stripes: tuple[int, ...]
    spares: tuple[tuple[Part, W], ...]


@dataclass(frozen=True)
class StripeLayout(Generic[W]):
    owners: tuple[W | None, ...]  # who multiplies each stripe; None if there is room for it nowhere
    groups: tuple[Group[W], ...]
    survives: int  # how many workers may be lost; -1 if some stripe has no owner

    def parts(self) -> dict[W, list[Part]]:
        """What each worker holds, its own stripes first."""
        parts: dict[W, list[Part]] = {}
        spares = (spare for group in self.groups for spare in group.spares)
        for part, worker in (*enumerate(self.owners), *spares):
            if worker is not None:
                parts.setdefault(worker, []).append(part)
        return parts


def lay_out(
    stripes: int, wanted: Protection, sites: Mapping[W, Site], old: StripeLayout[W] | None = None
) -> StripeLayout[W]:
    """The quickest layout that fits, as like ``old`` as may be. Short of memory, it survives fewer losses."""
    speeds = {worker: site.speed for worker, site in sites.items()}
    owned, (survive, spares) = Counter(old.owners if old else ()), wanted

    def quotas(most: int) -> Counter[W]:
        return shares(stripes, speeds, {w: min(most, site.capacity) for w, site in sites.items()}, owned)

    for losses in range(min(survive, len(sites) - 1), 0, -1):
        width = 1 if spares == "copies" else min(len(sites) - losses, _WIDEST * losses)
        fewest = -(-stripes // width)
        largest = sorted(site.capacity for site in sites.values())[-1 - losses]  # groups that hold the most
        for count in _near(max([fewest, *quotas(stripes).values()]), largest, fewest, stripes):
            if sum(min(site.capacity, count) for site in sites.values()) >= stripes + losses * count:
                owners = _owners(stripes, quotas(count), sites, old)
                groups = _protect(_groups(owners, count, width, old), owners, losses, spares, sites)
                if not groups and spares == "parities":
                    groups = _packed(owners, count, losses, sites)
                if groups:
                    return StripeLayout(owners, groups, losses)
    owners = _owners(stripes, quotas(stripes), sites, old)
    return StripeLayout(owners, (), -1 if None in owners else 0)


def shares(
    stripes: int, speeds: Mapping[W, float], limits: Mapping[W, float], owned: Mapping[W | None, int]
) -> Counter[W]:
    """How many stripes each worker takes, so that the last finishes soonest. Ties go to what is ``owned``."""
    counts, workers = Counter[W](), list(speeds)

    def bid(index: int) -> tuple[float, bool, int]:
        worker = workers[index]
        return (counts[worker] + 1) / speeds[worker], counts[worker] >= owned.get(worker, 0), index

    bids = sorted(bid(index) for index, worker in enumerate(workers) if limits[worker] >= 1)
    for _ in range(stripes):
        if bids:
            index = heapq.heappop(bids)[2]
            counts[workers[index]] += 1
            if counts[workers[index]] + 1 <= limits[workers[index]]:
                heapq.heappush(bids, bid(index))
    return counts


def _near(best: int, last: float, least: int, most: int) -> Iterable[int]:
    """Numbers of groups to try. Fewer need fewer spares; more let a few large workers take the bulk."""
    steps = [math.ceil(1.4**power) for power in range(26)]
    counts = [best, *(best - step for step in steps), *(best + step for step in steps), last]
    return dict.fromkeys(int(min(max(count, least), most)) for count in counts)


def _owners(
    stripes: int, quotas: Counter[W], sites: Mapping[W, Site], old: StripeLayout[W] | None
) -> tuple[W | None, ...]:
    holders: list[list[W]] = [[] for _ in range(stripes)]
    for worker, site in sites.items():
        for part in site.held:
            if isinstance(part, int):
                holders[part].append(worker)
    before = old.owners if old else (None,) * stripes
    owners: list[W | None] = [None] * stripes

    def give(stripe: int, candidates: Sequence[W | None]) -> None:
        for worker in candidates:
            if owners[stripe] is None and worker is not None and quotas[worker]:
                owners[stripe] = worker
                quotas[worker] -= 1

    # An owner with too many gives up those that others hold too.
    for stripe in sorted(range(stripes), key=lambda stripe: len(holders[stripe])):
        give(stripe, [before[stripe]])
    for stripe in range(stripes):
        give(stripe, holders[stripe])
    wanting = list(quotas.elements())
    return tuple(owner if owner is not None or not wanting else wanting.pop() for owner in owners)


def _groups(
    owners: Sequence[W | None], count: int, width: int, old: StripeLayout[W] | None
) -> list[tuple[int, ...]]:
    """At most ``count`` groups. The old ones stand where they can, since their parities need not be sent."""
    kept = [group.stripes for group in (old.groups if old else ())]
    kept = [group for group in kept if len(group) == len({owners[stripe] for stripe in group}) <= width]
    kept.sort(key=len, reverse=True)
    step = 1
    while True:
        grouped = {stripe for group in kept for stripe in group}
        rest: dict[W | None, list[int]] = {}
        for stripe in range(len(owners)):
            if stripe not in grouped:
                rest.setdefault(owners[stripe], []).append(stripe)
        line = [stripe for own in rest.values() for stripe in own]
        needed = max([-(-len(line) // width), *map(len, rest.values())])
        if len(kept) + needed <= count or not kept:
            # Dealt out in turn, a worker's stripes all fall into different groups.
            return kept + [tuple(sorted(line[at::needed])) for at in range(needed)]
        del kept[-step:]
        step += (step + 1) // 2


def _protect(
    members: Sequence[tuple[int, ...]],
    owners: Sequence[W | None],
    losses: int,
    spares: Spares,
    sites: Mapping[W, Site],
) -> tuple[Group[W], ...] | None:
    """The groups with holders for their spares, or None if there is no room for them all."""
    load, rank = Counter(owners), {worker: at for at, worker in enumerate(sites)}
    pooled, total = sum(site.speed for site in sites.values()), len(owners) + losses * len(members)

    def preference(part: Part, worker: W) -> tuple[bool, float]:
        speed, _, held = sites[worker]
        stays = part in held and load[worker] < 1.05 * total * speed / pooled
        return not stays, (load[worker] + 1 - 0.5 * (part in held)) / speed

    groups = []
    for stripes in members:
        taken, placed = {owners[stripe] for stripe in stripes}, []
        by_owner = sorted(stripes, key=lambda stripe: rank.get(owners[stripe], 0))  # type: ignore[arg-type]
        parts = _spares(stripes, losses) if spares == "parities" else (by_owner * losses)[:losses]
        # What a worker holds already goes first, or a new spare might take its place.
        for part in sorted(parts, key=lambda part: not any(part in site.held for site in sites.values())):
            free = [w for w, site in sites.items() if w not in taken and load[w] + 1 <= site.capacity]
            if not free:
                return None
            worker = min(free, key=lambda worker: preference(part, worker))
            taken.add(worker)
            load[worker] += 1
            placed.append((part, worker))
        groups.append(Group(stripes, tuple(placed)))
    return tuple(groups)


def _packed(
    owners: Sequence[W | None], count: int, losses: int, sites: Mapping[W, Site]
) -> tuple[Group[W], ...]:
    """New groups, for when memory is tight: the spares are dealt out first, and the stripes fill the gaps."""
    owned = Counter(owners)
    memories = {worker: min(site.capacity, count) - owned[worker] for worker, site in sites.items()}
    line = list(shares(losses * count, dict.fromkeys(sites, 1.0), memories, {}).elements())
    holders, members = [line[at::count] for at in range(count)], [list[int]() for _ in range(count)]
    for worker in sorted(sites, key=lambda worker: -owned[worker] - line.count(worker)):
        gaps = sorted((group for at, group in enumerate(members) if worker not in holders[at]), key=len)
        for group, stripe in zip(
            gaps, (s for s, owner in enumerate(owners) if owner == worker), strict=False
        ):
            group.append(stripe)
    return tuple(
        Group(stripes, tuple(zip(_spares(stripes, losses), its_holders, strict=True)))
        for group, its_holders in zip(members, holders, strict=True)
        if (stripes := tuple(sorted(group)))
    )


def _spares(stripes: tuple[int, ...], losses: int) -> Sequence[Part]:
    return [Parity(stripes, losses, row) for row in range(losses)] if len(stripes) > 1 else stripes * losses
