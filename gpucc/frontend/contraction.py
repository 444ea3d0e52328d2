"""Sums of products over labelled axes, as reshapes around one ``matmul``.

NumPy, CuPy and PyTorch arrays are each handled by their own methods, so autograd follows every step.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gpucc.devices import device_of
from gpucc.frontend.operands import is_tensor

Labels = tuple[int, ...]
Matmul = Callable[[Any, Any, Any, dict[str, Any]], Any]  # as ``Session.matmul``


class Term(NamedTuple):
    array: Any
    labels: Labels  # one for each axis

    def arranged(self, labels: Sequence[int]) -> Any:
        """The array, with its axes in this order."""
        return permuted(self.array, tuple(map(self.labels.index, labels)))


def permuted(x: Any, axes: tuple[int, ...]) -> Any:
    return x.permute(axes) if is_tensor(x) else x.transpose(axes)


def cast(x: Any, dtype: Any) -> Any:
    """``x`` in a dtype of NumPy's, or of its own library's."""
    if x.dtype == dtype:
        return x
    if is_tensor(x):
        return x.to(getattr(sys.modules["torch"], dtype.name) if isinstance(dtype, np.dtype) else dtype)
    return x.astype(dtype) if isinstance(x, np.generic) else device_of(x).cast(x, dtype)


def unbroadcast(term: Term, sizes: dict[int, int]) -> Term:
    """Without the axes of length 1 that stand for longer ones."""
    kept = [i for i, label in enumerate(term.labels) if term.array.shape[i] == sizes[label]]
    if len(kept) == len(term.labels):
        return term
    return Term(term.array.reshape([term.array.shape[i] for i in kept]), tuple(term.labels[i] for i in kept))


def reduced(term: Term, wanted: Collection[int]) -> Term:
    """With the diagonal of each repeated label, and summed over the labels that are not ``wanted``."""
    x, labels = term
    for label in dict.fromkeys(term.labels):
        while labels.count(label) > 1:
            first = labels.index(label)
            second = labels.index(label, first + 1)
            x = x.diagonal(0, first, second)
            labels = (*(other for i, other in enumerate(labels) if i not in (first, second)), label)
    if summed := tuple(i for i, label in enumerate(labels) if label not in wanted):
        x = cast(x.sum(summed), x.dtype)  # small integers are summed as wide ones, and then wrap
    return Term(x, tuple(label for label in labels if label in wanted))


def contracted(matmul: Matmul, a: Term, b: Term, wanted: Collection[int]) -> Term:
    """The product of two terms of one dtype, summed over the labels that are not ``wanted``.

    Its axes are those that both have, then A's, then B's.
    """
    a, b = reduced(a, {*wanted, *b.labels}), reduced(b, {*wanted, *a.labels})
    sizes = dict(zip(a.labels + b.labels, (*a.array.shape, *b.array.shape), strict=True))
    batch = [label for label in a.labels if label in b.labels and label in wanted]
    inner = [label for label in a.labels if label not in wanted]
    rows = [label for label in a.labels if label not in b.labels]
    columns = [label for label in b.labels if label not in a.labels]

    def folded(term: Term, *groups: list[int]) -> Any:
        groups = (batch, *groups) if batch else groups
        x = term.arranged([label for group in groups for label in group])
        return x.reshape([prod(sizes[label] for label in group) for group in groups])

    x, y = folded(a, rows, inner), folded(b, inner, columns)
    if inner:
        c = matmul(x, y, None, {})
    else:  # there is nothing to add up, so nothing that workers could speed up
        with np.errstate(all="ignore"):
            c = x * y
    labels = (*batch, *rows, *columns)
    return Term(c.reshape([sizes[label] for label in labels]), labels)
