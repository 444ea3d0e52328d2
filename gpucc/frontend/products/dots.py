"""``gpucc.dot``, ``tensordot`` and ``transpose``."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from operator import index
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from gpucc import blas
from gpucc.frontend.contraction import Term, cast, contracted, permuted
from gpucc.frontend.default import session_for
from gpucc.frontend.engine import Engine
from gpucc.frontend.foreign import refuse_sparse
from gpucc.frontend.operands import ResidentView, dtype_of, is_cupy, is_tensor
from gpucc.frontend.products.family import Family, evaluate
from gpucc.frontend.rules import stand_in
from gpucc.frontend.session import Session


def dot(a: Any, b: Any, out: Any = None, *, engine: Engine | None = None) -> Any:
    """``numpy.dot`` for NumPy, CuPy and PyTorch arrays, on the engine that ``matmul`` would use.

    >>> dot([[1, 2], [3, 4]], [1, 1])
    array([3, 7])
    """
    session = session_for(engine, a, b)

    def ours(family: Family) -> Any:
        x, y = family.arrays
        if family.on_host and not (x.ndim and y.ndim):
            return blas.guarded(np.dot)(x, y, out)
        left, right = ([x.ndim - 1], [max(y.ndim - 2, 0)]) if x.ndim and y.ndim else ([], [])
        if left and x.shape[-1] != y.shape[right[0]]:
            np.dot(*map(stand_in, (x.shape, y.shape), family.dtypes))  # raises
        if out is not None:
            shape = _without(x.shape, left) + _without(y.shape, right)
            _check_out(out, shape, np.result_type(*family.dtypes))
        if 0 < x.ndim < 3 and 0 < y.ndim < 3 and any(isinstance(v, ResidentView) for v in (a, b)):
            return family.deliver(session.matmul(a, b, None, {}), "C")  # from its shards
        return _summed_over(session, family, left, right)

    return evaluate(session, "dot", ours, np.dot if out is None else partial(np.dot, out=out), [a, b], out)


def tensordot(a: Any, b: Any, axes: Any = 2, *, engine: Engine | None = None) -> Any:
    """``numpy.tensordot`` for NumPy, CuPy and PyTorch arrays, on the engine that ``matmul`` would use.

    >>> tensordot([[1, 2], [3, 4]], [[1, 0], [0, 1]])
    array(5)
    """
    session = session_for(engine, a, b)

    def ours(family: Family) -> Any:
        x, y = family.arrays
        pair = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
        left, right = (list(side) if np.iterable(side) else [side] for side in pair)
        # NumPy judges the axes, on arrays of one entry.
        np.tensordot(np.ones((1,) * x.ndim), np.ones((1,) * y.ndim), (left, right))
        if [x.shape[i] for i in left] != [y.shape[i] for i in right]:
            raise ValueError("shape-mismatch for sum")
        c = _summed_over(
            session, family, [index(i) % x.ndim for i in left], [index(i) % y.ndim for i in right]
        )
        return np.asarray(c) if family.on_host else c

    # Unlike numpy.dot, numpy.tensordot ignores what a subclass adds, such as a mask.
    a, b = (np.asarray(x) if _is_mere_subclass(x) else x for x in (a, b))
    return evaluate(session, "tensordot", ours, partial(np.tensordot, axes=axes), [a, b])


def transpose(a: Any, axes: Iterable[int] | None = None) -> Any:
    """``numpy.transpose`` for NumPy, CuPy and PyTorch arrays. It gives a view, and multiplies nothing.

    >>> transpose([[1, 2, 3]]).shape
    (3, 1)
    """
    given: Any = axes
    if not (is_tensor(a) or is_cupy(a) or isinstance(a, ResidentView)):
        refuse_sparse(a)
        return np.transpose(a, given)
    array: Any = a
    ndim = len(array.shape)
    np.transpose(np.ones((1,) * ndim), given)  # raises for bad axes
    order = tuple(range(ndim))[::-1] if axes is None else normalize_axis_tuple(given, ndim)
    if isinstance(a, ResidentView):
        return a if order == (0, 1) else array.T
    return permuted(a, order)


def _summed_over(session: Session, family: Family, left: list[int], right: list[int]) -> Any:
    """The product of the two operands, summed over these pairs of their axes."""
    dtype = family.result_type(np.result_type(*family.dtypes))
    x, y = (cast(v, dtype) for v in family.arrays)
    paired = dict(zip(right, left, strict=True))
    a, b = Term(x, tuple(range(x.ndim))), Term(y, tuple(paired.get(i, x.ndim + i) for i in range(y.ndim)))
    c = contracted(session.matmul, a, b, {*a.labels, *b.labels} - {*left})
    return family.deliver(c.array, "C")


def _without(shape: tuple[int, ...], axes: list[int]) -> tuple[int, ...]:
    return tuple(size for i, size in enumerate(shape) if i not in axes)


def _check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """``numpy.dot`` neither casts nor broadcasts into ``out``."""
    usable = out.is_contiguous() if is_tensor(out) else out.flags.c_contiguous
    if isinstance(out, np.ndarray):
        usable = out.flags.carray and out.flags.writeable
    if not (usable and dtype_of(out) == dtype and out.ndim == len(shape)):
        raise ValueError(
            "output array is not acceptable (must have the right datatype, number of dimensions, and be a "
            "C-Array)"
        )
    if tuple(out.shape) != shape:
        raise ValueError("output array has wrong dimensions")


def _is_mere_subclass(x: Any) -> bool:
    return isinstance(x, np.ndarray) and type(x).__array_function__ is np.ndarray.__array_function__
