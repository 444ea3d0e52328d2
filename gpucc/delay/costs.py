"""What a code costs the workers, the links and the master. The engine and the simulator both use this."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpucc.codes import Scheme
from gpucc.core.shapes import Shape, TaskCost, task_cost, whole_cost
from gpucc.delay.model import Candidate

_SMALL_BATCH_BYTES = 32 << 20  # measured, in the benchmark's scaling at N = 1024
_LONGEST_BATCH = 64  # guessed


class Master(NamedTuple):
    """How fast the master is. Whatever is left out takes no time."""

    bandwidth: float = math.inf  # bytes read or written a second
    encode_rate: float = math.inf  # operations a second
    decode_rate: float = math.inf
    task_seconds: float = 0.0  # that each task adds to the job's time, wherever it runs
    crowding: float = 0.0  # the share of a task's own traffic that holds up the other workers
    gpu: bool = False
    solve_seconds: float = 0.0  # that any decoding takes, however small

    def coding_seconds(
        self, scheme: Scheme, shape: Shape, dtype: np.dtype[Any], coded: int
    ) -> tuple[float, float]:
        """The time to encode ``coded`` tasks, and to decode with them."""
        encode, decode = _coding_traffic(scheme, shape, dtype, coded, self.gpu)
        # A coded task takes one multiply-add for each number in A and B, and a result one for each in C.
        _, a, b, c = (2 * coded * size / np.finfo(dtype).dtype.itemsize for size in whole_cost(shape, dtype))
        return (
            encode / self.bandwidth + (a + b) / self.encode_rate,
            decode / self.bandwidth + c / self.decode_rate,
        )


def candidate(
    label: Any,
    scheme: Scheme,
    shape: Shape,
    dtype: np.dtype[Any],
    master: Master,
    workers: int,
    *,
    tasks: int,
    parities: int = 0,
) -> Candidate:
    """The costs of a job of so many tasks. Of a systematic code's, only ``parities`` are encoded."""
    cost = task_cost(scheme, shape, dtype)
    encode, decode = master.coding_seconds(scheme, shape, dtype, parities if scheme.systematic else tasks)
    return Candidate(
        label=label,
        needed=scheme.threshold,
        tasks=tasks,
        cost=cost.flops,
        bytes_in=_bytes_sent(scheme, cost, workers),
        bytes_out=cost.c_bytes,
        encode_seconds=encode
        + tasks * (master.task_seconds + master.crowding * cost.nbytes / master.bandwidth),
        decode_seconds=decode and decode + master.solve_seconds,
        nbytes=cost.nbytes,
    )


@lru_cache(maxsize=256)
def batch_length(blocks: int, shard_bytes: int, gpu: bool) -> int:
    """How many points to encode for each read of an operand: about its own size in shards.

    A GPU does far more arithmetic for each byte, so there memory is spent to save reads.
    """
    least = max(blocks, min(4 * blocks, 16)) if gpu else max(2, blocks)
    return min(_LONGEST_BATCH, max(least, _SMALL_BATCH_BYTES // shard_bytes))


def _bytes_sent(scheme: Scheme, cost: TaskCost, workers: int) -> float:
    """For one task. A worker's plain tiles form a rectangle, and each block of its sides is sent once."""
    if not scheme.systematic or scheme.threshold <= workers:
        return cost.a_bytes + cost.b_bytes
    tiles = scheme.threshold / workers
    rows = math.sqrt(tiles * cost.b_bytes / cost.a_bytes)
    rows = min(max(rows, 1, tiles / scheme.columns), scheme.rows, tiles)
    ragged = 1 + 0.15 * math.log2(tiles)  # guessed: unequal workers do not keep to their rectangles
    return min(ragged * (rows * cost.a_bytes + tiles / rows * cost.b_bytes) / tiles, sum(cost[1:3]))


def _coding_traffic(
    scheme: Scheme, shape: Shape, dtype: np.dtype[Any], coded: int, gpu: bool
) -> tuple[float, float]:
    """Bytes that the master moves to encode ``coded`` tasks, and to decode with them."""
    if not coded:
        return 0.0, 0.0
    whole, task = whole_cost(shape, dtype), task_cost(scheme, shape, dtype)
    encode = coded * (task.a_bytes + task.b_bytes)
    for side, blocks in (1, scheme.rows), (2, scheme.columns):
        batches = math.ceil(coded / batch_length(blocks * scheme.inner, int(task[side]), gpu))
        encode += (batches + 1) * int(whole[side])  # the scan reads it once more
    return encode, whole.c_bytes + coded * task.c_bytes
