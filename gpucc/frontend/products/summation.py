"""``gpucc.einsum``. NumPy judges the call, opt_einsum orders the contractions, and the engine takes each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from operator import index
from typing import Any, NamedTuple

import numpy as np

from gpucc.frontend.contraction import Labels, Matmul, Term, cast, contracted, reduced, unbroadcast
from gpucc.frontend.default import session_for
from gpucc.frontend.engine import Engine
from gpucc.frontend.operands import dtype_of, is_bfloat16, is_tensor
from gpucc.frontend.products.family import Family, evaluate
from gpucc.frontend.rules import stand_in

Path = Sequence[Sequence[int]]  # each step takes these terms out of the list, and appends their product


def einsum(
    *operands: Any, out: Any = None, optimize: Any = False, engine: Engine | None = None, **options: Any
) -> Any:
    """``numpy.einsum`` for NumPy, CuPy and PyTorch arrays, on the engine that ``matmul`` would use.

    The options are ``dtype``, ``order`` and ``casting``. Operands are always contracted in pairs, in the
    order that opt_einsum finds, unless ``optimize`` names a search or gives a path.

    >>> einsum("ij,j->i", [[1, 2], [3, 4]], [1, 1])
    array([3, 7])
    """
    written = bool(operands) and isinstance(operands[0], str | bytes)
    places = slice(1, None) if written else slice(0, len(operands) // 2 * 2, 2)
    session = session_for(engine, *operands[places])

    def numpys(*arrays: Any, out: Any = out, optimize: Any = optimize) -> Any:
        arguments = list(operands)
        arguments[places] = arrays
        given = {"optimize": optimize} | ({} if out is None else {"out": out})
        return np.einsum(*arguments, **given, **options)

    def ours(family: Family) -> Any:
        arrays = family.arrays
        if family.on_host and len(arrays) < 2:
            return numpys(*arrays)  # there is no product, and the result may have to be a view

        def ask_numpy(*, in_full: bool, optimize: Any) -> Any:
            def like(x: Any) -> Any:
                return stand_in(tuple(x.shape) if in_full else (1,) * x.ndim, dtype_of(x))

            return numpys(*map(like, arrays), out=None if out is None else like(out), optimize=optimize)

        try:
            ask_numpy(in_full=False, optimize=optimize)
        except (TypeError, ValueError):
            if optimize is not False:
                raise
            ask_numpy(in_full=True, optimize=False)  # it fails again, with the caller's lengths
        subscripts = _parse(operands if not written else operands[0], [x.ndim for x in arrays])
        if (sizes := _sizes(subscripts, arrays, out)) is None:
            ask_numpy(in_full=True, optimize=False)
            shapes = ", ".join(str(tuple(x.shape)) for x in [*arrays, out] if x is not None)
            raise ValueError(f"the shapes {shapes} do not fit the subscripts")
        if options.get("dtype") is not None:
            dtype = np.dtype(options["dtype"])
        else:  # NumPy computes in a type that holds out's too
            dtypes = family.dtypes if out is None else [*family.dtypes, dtype_of(out)]
            dtype = np.result_type(*dtypes)
            dtype = family.result_type(dtype) if out is None or is_bfloat16(out) else dtype
        if isinstance(dtype, np.dtype) and dtype.hasobject:
            return numpys(*arrays)
        terms = [Term(cast(x, dtype), labels) for x, labels in zip(arrays, subscripts.inputs, strict=True)]
        c = _contract(session.matmul, terms, subscripts.output, sizes, optimize)
        return family.deliver(cast(c, dtype), _order(options.get("order"), arrays))

    return evaluate(session, "einsum", ours, numpys, operands[places], out)


class _Subscripts(NamedTuple):
    inputs: list[Labels]
    output: Labels


def _parse(given: Any, ndims: list[int]) -> _Subscripts:
    """Subscripts that NumPy has accepted. The axes of an ellipsis get the labels …, -2, -1."""
    lists: list[list[Any]]
    if isinstance(given, str | bytes):
        text = given.decode() if isinstance(given, bytes) else given
        words = text.replace(" ", "").replace("...", ".").replace("->", ",").split(",")
        lists = [[... if letter == "." else ord(letter) for letter in word] for word in words]
    else:
        lists = [list(sublist) for sublist in (*given[1::2], *given[2 * len(ndims) :])]

    def expanded(sublist: list[Any], hidden: int) -> Labels:
        return tuple(i for item in sublist for i in (range(-hidden, 0) if item is ... else [index(item)]))

    inputs = [expanded(sublist, ndim - len(sublist) + 1) for sublist, ndim in zip(lists, ndims, strict=False)]
    counts = Counter(label for labels in inputs for label in labels)
    once = sorted(label for label, count in counts.items() if count == 1 and label >= 0)
    output = lists[-1] if len(lists) > len(ndims) else [..., *once]
    return _Subscripts(inputs, expanded(output, -min([0, *counts])))


def _sizes(subscripts: _Subscripts, arrays: list[Any], out: Any) -> dict[int, int] | None:
    """The length for each label; or None if the shapes disagree. An operand's 1 is broadcast."""
    sizes: dict[int, int] = {}
    for x, labels in zip(arrays, subscripts.inputs, strict=True):
        own: dict[int, int] = {}
        for label, size in zip(labels, x.shape, strict=True):
            if own.setdefault(label, size) != size or (size != 1 and sizes.get(label, 1) not in (1, size)):
                return None
            if sizes.get(label, 1) == 1:
                sizes[label] = size
    if out is not None:
        lengths = zip(reversed(subscripts.output), reversed(out.shape), strict=False)
        if any(sizes[label] not in (1, size) for label, size in lengths):
            return None
    return sizes


def _contract(matmul: Matmul, terms: list[Term], output: Labels, sizes: dict[int, int], optimize: Any) -> Any:
    terms = [unbroadcast(term, sizes) for term in terms]
    counts = Counter([*output, *(label for term in terms for label in set(term.labels))])
    first = terms[0].array
    if (len(terms) > 2 or 1 in counts.values()) and (is_bfloat16(first) or dtype_of(first) == np.float16):
        # There are several steps, and only the last should round to half precision, or overflow in it.
        terms = [Term(cast(x, np.dtype(np.float32)), labels) for x, labels in terms]
    for step in _path([term.labels for term in terms], output, sizes, optimize):
        total, *others = reversed([terms.pop(i) for i in sorted(step, reverse=True)])
        while others:
            other = others.pop(0)
            wanted = {*output, *(label for term in terms + others for label in term.labels)}
            total = contracted(matmul, total, other, wanted)
        terms.append(total)
    (total,) = terms
    return reduced(total, output).arranged(output)


def _path(inputs: list[Labels], output: Labels, sizes: dict[int, int], optimize: Any) -> Path:
    if len(inputs) < 3:
        return [range(len(inputs))]
    search, limit = optimize if isinstance(optimize, str) else "auto", None
    if isinstance(optimize, list | tuple):
        if optimize[0] == "einsum_path":
            return optimize[1:]
        search, limit = optimize[0], int(optimize[1])
    return _searched(tuple(inputs), output, tuple(sizes.items()), search, limit)


@lru_cache(256)
def _searched(
    inputs: tuple[Labels, ...],
    output: Labels,
    sizes: tuple[tuple[int, int], ...],
    search: str,
    limit: int | None,
) -> Path:
    import opt_einsum

    symbols, lengths = {label: opt_einsum.get_symbol(i) for i, (label, _) in enumerate(sizes)}, dict(sizes)
    *words, result = ("".join(map(symbols.__getitem__, labels)) for labels in (*inputs, output))
    shapes = [tuple(max(1, lengths[label]) for label in labels) for labels in inputs]
    equation = f"{','.join(words)}->{result}"
    return opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=search, memory_limit=limit)[0]


def _order(order: str | None, arrays: list[Any]) -> str:
    order = (order or "K").upper()
    if order == "A":
        return "F" if all(not is_tensor(x) and x.flags.f_contiguous for x in arrays) else "C"
    return order
