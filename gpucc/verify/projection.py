"""Freivalds' check for floats: compare ``C·x`` with ``A·(B·x)``, then recompute the rows that differ most.

With x random in B's equilibrated units and of unit norm, rounding moves a row's residual by less than one
entry's estimated error, and an entry's error e moves it by about ``e / √n``. The caller takes the products,
in memory or a tile at a time.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Doubles

_SUSPECT_ROWS = 8  # guessed
_OUTLIER = 10  # derived: medians of the residuals' sizes, which is 6.7 standard deviations if they are normal


def random_weights(rng: np.random.Generator, shape: tuple[int, ...]) -> Doubles:
    """Of either sign, and never so small that an error could hide behind one."""
    return rng.uniform(1, 2, shape) * rng.choice([-1.0, 1.0], shape)


def probe(rng: np.random.Generator, scales: Doubles, zero: NDArray[np.bool_]) -> Doubles:
    """The x for each matrix, given the factors that equilibrate B's columns and which columns are zero."""
    draw = random_weights(rng, scales.shape)
    draw /= np.linalg.norm(draw, axis=-1, keepdims=True)
    # A zero column should give zeros; weigh it like the smallest other one.
    heaviest = scales.max(axis=-1, keepdims=True)
    return draw * np.where(zero, np.where(heaviest > 0, heaviest, 1.0), scales)


def suspect_rows(scores: Doubles, estimate: float, tolerance: float, n: int) -> NDArray[np.intp]:
    """Flat indices of the worst residuals, each of which is relative to its row of A.

    Rounding is mostly far below the ``estimate``, so a row that stands out from the others is suspect too.
    """
    unusual = max(_OUTLIER * float(np.median(scores)), tolerance / math.sqrt(n))
    suspects = np.flatnonzero(scores > min(2 * estimate, unusual))
    return suspects[np.argsort(scores.flat[suspects])[-_SUSPECT_ROWS:]]


def relative(errors: NDArray[Any], norms: Doubles, skipped: NDArray[np.bool_] | bool = False) -> NDArray[Any]:
    """``errors / norms``, where 0/0 is fine and NaN is as bad as can be."""
    ratios = np.where(skipped | (errors == 0), 0.0, errors / norms)
    ratios[np.isnan(ratios)] = math.inf
    return ratios
