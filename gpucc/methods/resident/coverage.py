"""Which shards give a product on a resident matrix, when some workers cannot be counted on."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import combinations, islice
from typing import Generic, NamedTuple

from gpucc.codes.parity import Parity, Part, Recovery
from gpucc.methods.resident.layout import W

_CHOICES = 16  # guessed: of parities that are compared for one group


class Batch(NamedTuple, Generic[W]):
    """One task: shards that one worker multiplies in one go."""

    worker: W
    parts: tuple[Part, ...]
    spare: bool = False  # it stands in for another worker


class Cover(NamedTuple, Generic[W]):
    batches: tuple[Batch[W], ...]
    recoveries: tuple[Recovery, ...] = ()
    uncovered: tuple[int, ...] = ()  # the stripes that only the source can give


class Coverage(Generic[W]):
    """What the workers hold at one moment. While stripes move, that is more or less than any one layout."""

    def __init__(self, owners: Sequence[W | None], held: Mapping[W, Collection[Part]]) -> None:
        self._owners, self._held = owners, held
        self._covers: dict[frozenset[W], Cover[W]] = {}

    def cover(self, absent: frozenset[W], undecodable: Collection[int] = ()) -> Cover[W]:
        """Without the ``absent`` workers: copies if there are any, and else parities.

        A healthy worker's own batch is the same in every cover.
        """
        if undecodable:
            return self._cover(absent, undecodable)
        if (cover := self._covers.get(absent)) is None:
            self._covers = self._covers if len(self._covers) < 64 else {}
            cover = self._covers[absent] = self._cover(absent, ())
        return cover

    @cached_property
    def idle(self) -> list[Batch[W]]:
        """A small batch for each worker that has no stripe of its own, by which to time it."""
        busy = {batch.worker for batch in self.cover(frozenset()).batches}
        return [
            Batch(w, (next(iter(held)),), True) for w, held in self._held.items() if held and w not in busy
        ]

    @cached_property
    def _holders(self) -> dict[Part, list[W]]:
        """The owner comes first."""
        holders: dict[Part, list[W]] = {}
        for worker, held in self._held.items():
            for part in held:
                owns = isinstance(part, int) and self._owners[part] == worker
                others = holders.setdefault(part, [])
                others.insert(0 if owns else len(others), worker)
        return holders

    @cached_property
    def _groups(self) -> list[list[Parity]]:
        groups: dict[object, list[Parity]] = {}
        for part in self._holders:
            if isinstance(part, Parity):
                groups.setdefault((part.stripes, part.count), []).append(part)
        return [sorted(parities) for parities in groups.values()]

    def _cover(self, absent: frozenset[W], undecodable: Collection[int]) -> Cover[W]:
        own: dict[W, list[Part]] = {}
        spare: dict[W, list[Part]] = {}

        def present(part: Part) -> list[W]:
            return [worker for worker in self._holders.get(part, ()) if worker not in absent]

        def stand_in(part: Part) -> None:
            spare.setdefault(min(present(part), key=lambda w: len(spare.get(w, ()))), []).append(part)

        missing = set()
        for stripe in range(len(self._owners)):
            if not (holders := present(stripe)):
                missing.add(stripe)
            elif holders[0] == self._holders[stripe][0]:
                own.setdefault(holders[0], []).append(stripe)
            else:
                stand_in(stripe)

        recoveries, uncovered = [], set(missing)
        for parities in self._groups if missing else ():
            lacking = tuple(stripe for stripe in parities[0].stripes if stripe in missing)
            if not lacking or any(stripe not in uncovered or stripe in undecodable for stripe in lacking):
                continue
            choices = islice(combinations(filter(present, parities), len(lacking)), _CHOICES)
            if ways := [Recovery(lacking, choice) for choice in choices]:
                recoveries.append(best := min(ways, key=lambda way: way.solve().amplification))
                uncovered.difference_update(lacking)
                for parity in best.parities:
                    stand_in(parity)
        batches = [Batch(worker, tuple(parts)) for worker, parts in own.items()]
        batches += [Batch(worker, tuple(parts), True) for worker, parts in spare.items()]
        return Cover(tuple(batches), tuple(recoveries), tuple(sorted(uncovered)))
