"""The paper's optimal split: Theorem 1, of which its corollary and Theorem 2 are special cases.

With arrival rate λ, and T the time that a worker would take over a whole job: r = 1/(λE[T]) is the share that
saturates the worker, and a = λE[T²]/(2E[T]).
"""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpucc.errors import SettingError

Vector = NDArray[np.float64]
_NEWTON_STEPS = 200  # measured: a pool within 1e-12 of saturation takes about 60


def optimal_split(
    mean: ArrayLike,
    second_moment: ArrayLike,
    arrival_rate: float,
    *,
    transfer_time: ArrayLike = 0.0,
    floor: ArrayLike = 0.0,
) -> Vector:
    """The shares of each job that minimise the mean delay of M/G/1 workers (Theorem 1 of Cohen et al.).

    ``mean``, ``second_moment`` and ``transfer_time`` describe, for each worker, a *whole* job on that worker.
    No share is below ``floor``. The shares minimise Σ aφ²/(r−φ) + λ(E[T] + transfer)φ, and are

        φ = max(r·(1 − √(a / (η − ξ))), floor),    ξ = λ(E[T] + transfer) − a,

    with η such that they sum to 1. Without transfer times this is the theorem's corollary.
    Raises ``SettingError`` (a ``ValueError``) if no split is stable.

    >>> optimal_split([1.0, 2.0], [2.0, 8.0], arrival_rate=1.0).round(3)
    array([0.707, 0.293])
    """
    first = _times(mean)
    second = _per_worker("second_moment", second_moment, first.size)
    transfer = _per_worker("transfer_time", transfer_time, first.size)
    floors = _per_worker("floor", floor, first.size)
    if (short := np.flatnonzero(second < first**2 * (1 - 1e-9))).size:
        p = short[0]
        raise SettingError(
            f"second_moment[{p}] = {second[p]:g} is below mean[{p}]² = {first[p] ** 2:g}; "
            "pass E[T²], which is the variance plus the squared mean"
        )
    r = _capacities(first, arrival_rate, floors)
    if floors.sum() >= 1 - 1e-12:
        return floors / floors.sum()
    a = 0.5 * arrival_rate * second / first
    # η − ξ = a + x − offset, with x measured from the cheapest worker, so that nothing cancels at light load.
    linear = arrival_rate * (first + transfer)
    offset = linear - linear.min()

    # A share leaves its floor at x = start, and is concave from there. So between two starts the sum is
    # concave, and Newton's method climbs to the root from the left without overshooting.
    start = offset + a * floors * (2 * r - floors) / (r - floors) ** 2

    def shares(x: float) -> tuple[Vector, Vector]:
        u = np.maximum(x - offset, 0.0) / a
        root = np.sqrt(1 + u)
        return np.maximum(r * u / (root * (root + 1)), floors), root  # r(1 − 1/√(1+u))

    starts = np.sort(start)
    x = starts[max(bisect_left(starts, 1.0, key=lambda x: shares(x)[0].sum()) - 1, 0)]
    gain = np.where(start <= x, r / (2 * a), 0.0)
    for _ in range(_NEWTON_STEPS):
        split, root = shares(x)
        slopes = gain / root**3
        step = (1 - split.sum()) / slopes.sum()
        if step <= 1e-9 * x:
            break
        x += step
    return np.maximum(split + step * slopes, floors)


def _times(mean: ArrayLike) -> Vector:
    first = _numbers("mean", mean)
    if first.ndim != 1 or first.size == 0:
        raise SettingError(f"mean must list one time for each worker, but has shape {first.shape}")
    if (bad := np.flatnonzero(~(np.isfinite(first) & (first > 0)))).size:
        raise SettingError(f"mean must be positive and finite, but mean[{bad[0]}] = {first[bad[0]]:g}")
    return first


def _numbers(name: str, values: ArrayLike) -> Vector:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise SettingError(f"{name} must hold real numbers, not {values!r}") from None


def _per_worker(name: str, values: ArrayLike, workers: int) -> Vector:
    array = _numbers(name, values)
    if array.shape not in ((), (workers,)):
        raise SettingError(
            f"{name} has shape {array.shape}; give one number, or one for each of {workers} workers"
        )
    array = np.broadcast_to(array, workers)
    if (bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))).size:
        raise SettingError(
            f"{name} must be finite and not negative, but is {array[bad[0]]:g} for worker {bad[0]}"
        )
    return array


def _capacities(mean: Vector, arrival_rate: float, floors: Vector) -> Vector:
    """Each worker's r, after checking that a stable split exists."""
    rate = _numbers("arrival_rate", arrival_rate)
    if rate.ndim or not 0 < rate < math.inf:
        raise SettingError(f"arrival_rate must be a positive, finite number, not {arrival_rate!r}")
    r = 1 / (arrival_rate * mean)
    if r.sum() <= 1 + 1e-12:
        raise SettingError(
            f"the pool is unstable: jobs arrive at rate {arrival_rate:g}, and the workers together serve "
            f"{(1 / mean).sum():g}; add workers or lower arrival_rate"
        )
    if floors.sum() > 1 + 1e-12:
        raise SettingError(f"the floors add up to {floors.sum():g}, more than the whole job; lower floor")
    if (slow := np.flatnonzero(floors >= r)).size:
        p = slow[0]
        raise SettingError(
            f"worker {p} is unstable at the floor {floors[p]:g}: it can serve a share below {r[p]:g}; "
            "lower floor or leave that worker out"
        )
    return r
