"""A left operand whose shards stay on the workers."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence

from gpucc.codes import Code, Point, Scheme
from gpucc.codes.cache import decoding_for
from gpucc.devices import Array, device_of
from gpucc.engine.operand import Operand
from gpucc.engine.plan import task_count
from gpucc.errors import GpuccError

Homes = dict[int, list[Point]]


class Pinned:
    """Keeps a private copy of the matrix too, from which lost shards can be made again."""

    def __init__(
        self,
        array: Array,
        code: Code | None,
        operand: Operand | None,
        redundancy: float,
        amplification: float,
    ) -> None:
        self.shape, self.dtype, self.device = array.shape, array.dtype, device_of(array)
        self.code = code  # None if its products are taken directly
        self._parts: tuple[Array, Operand | None] | None = array, operand
        self._redundancy, self._amplification = redundancy, amplification
        self._lock = threading.Lock()
        self._homes: Homes = {}

    @property
    def array(self) -> Array:
        return self._held()[0]

    @property
    def operand(self) -> Operand | None:
        return self._held()[1]

    def release(self) -> None:
        parts, self._parts = self._parts, None
        if parts is not None and parts[1] is not None:
            parts[1].drop_shards()

    def __del__(self) -> None:
        self.release()  # the shards and their operand refer to each other

    def homes(self, workers: Sequence[int]) -> tuple[Homes, bool]:
        """The points that each of the present workers holds, and whether some have yet to be sent.

        A loss alone moves nothing. A newcomer takes over the points of those that left, or gets new ones.
        """
        assert self.code is not None and self.operand is not None
        with self._lock:
            changed = any(worker not in self._homes for worker in workers)
            if changed:
                before = {worker: set(held) for worker, held in self._homes.items()}
                self._homes = _place(self.code._scheme, self._homes, workers, self._redundancy)
                _secure(self.code._scheme, self._homes, self._amplification)
                fresh = [[p for p in held if p not in before.get(w, ())] for w, held in self._homes.items()]
                ranked = sorted((rank, point) for held in fresh for rank, point in enumerate(held))
                self.operand.expect([point for _, point in ranked])
            return {worker: list(self._homes[worker]) for worker in workers}, changed

    def remember(self, served: Mapping[Point, int]) -> None:
        """Workers keep the shards that they were sent to stand in for others."""
        with self._lock:
            for point, worker in served.items():
                if worker in self._homes and point not in self._homes[worker]:
                    self._homes[worker].append(point)

    def _held(self) -> tuple[Array, Operand | None]:
        if (parts := self._parts) is None:
            raise GpuccError("this resident operand was released; make another with engine.resident")
        return parts


def _place(scheme: Scheme, old: Homes, workers: Sequence[int], redundancy: float) -> Homes:
    homes = {worker: old.get(worker, []) for worker in workers}
    newcomers = [worker for worker in workers if worker not in old]
    held = {point for points in homes.values() for point in points}
    if old:
        homeless = list(dict.fromkeys(p for points in old.values() for p in points if p not in held))
    else:
        enough = scheme.threshold + (
            math.ceil(scheme.threshold / (len(workers) - 1)) if len(workers) > 1 else 0
        )
        homeless = list(scheme.points(max(enough, task_count(scheme, redundancy))))
    if old and not homeless:
        taken = sorted(held)
        for index in range(len(newcomers) * max(1, scheme.threshold // len(workers))):
            homeless.append(scheme.hedge([taken[0], taken[7 * index % len(taken)]], {*held, *homeless}))
    for index, point in enumerate(homeless):
        homes[newcomers[index % len(newcomers)]].append(point)
    return homes


def _secure(scheme: Scheme, homes: Homes, amplification: float) -> None:
    """Add points until any one worker can be lost and the others' results still decode accurately."""
    for lost, its_points in homes.items():
        others = [points for worker, points in homes.items() if worker != lost]
        for _ in range(8 if others and its_points else 0):
            left = {point for points in others for point in points}
            if len(left) < scheme.threshold:
                wanted = [point for point in its_points if point not in left][: scheme.threshold - len(left)]
            elif (decoding := decoding_for(scheme, left)).amplification > amplification:
                wanted = scheme.top_up(decoding.points, 0.8 * amplification)
            else:
                break
            for point in wanted:
                min(others, key=len).append(point)
