"""``gpucc check``."""

from __future__ import annotations

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpucc.cli.operands import (
    FileA,
    FileB,
    TransposeA,
    TransposeB,
    check_shapes,
    loaded,
    open_operand,
    oriented,
    sides,
    tell,
)
from gpucc.cli.options import HeaderA, HeaderB, HeaderC, LabelsA, LabelsB, LabelsC, print_json
from gpucc.errors import GpuccError, SettingError

if TYPE_CHECKING:
    from gpucc.files import Contents
    from gpucc.frontend.checking import Check

WRONG, UNCHECKED = 1, 2  # as cmp and diff have them


def check(
    a: FileA,
    b: FileB,
    c: Annotated[str, typer.Argument(metavar="C", help="The product to be checked, likewise.")],
    transpose_a: TransposeA = False,
    transpose_b: TransposeB = False,
    header_a: HeaderA = None,
    header_b: HeaderB = None,
    header_c: HeaderC = None,
    labels_a: LabelsA = None,
    labels_b: LabelsB = None,
    labels_c: LabelsC = None,
    dtype: Annotated[str | None, typer.Option(help="Convert all three first, say to float32.")] = None,
    rtol: Annotated[
        float | None, typer.Option(help="Allow this multiple of |A||B|, in place of rounding's bound.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")] = False,
) -> None:
    """Check that C is the product of A and B. Exit codes: 0 right, 1 wrong, 2 could not be checked."""
    try:
        first = _read(a, dtype, header=header_a, labels=labels_a, operand="a")
        same = (a, header_a, labels_a) == (b, header_b, labels_b)
        second = first if same else _read(b, dtype, header=header_b, labels=labels_b, operand="b")
        product = _read(c, dtype, header=header_c, labels=labels_c, operand="c")
        left, right = oriented(first, transpose_a), oriented(second, transpose_b)
        notes = list(dict.fromkeys([*left.notes, *right.notes, *product.notes]))
        tell(notes)
        outcome = _outcome(left, right, product, rtol)
    except (GpuccError, OSError, MemoryError) as error:
        typer.echo(f"gpucc: {str(error) or type(error).__name__}", err=True)
        raise typer.Exit(UNCHECKED) from None

    if as_json:
        wrong = [{key: _for_json(value) for key, value in x._asdict().items()} for x in outcome.wrong]
        print_json({"right": bool(outcome), "wrong": wrong, "truncated": outcome.truncated, "notes": notes})
    else:
        typer.echo(outcome)
    if not outcome:
        if not (product.typed or dtype or rtol) and product.array.dtype.kind in "fc":
            tell(
                [f"{c} is text, so it was held to float64's digits; if it has fewer, give --dtype or --rtol"]
            )
        raise typer.Exit(WRONG)


def _read(source: str, dtype: str | None, **layout: Any) -> Contents:
    with ExitStack() as closing:
        return loaded(source, open_operand(source, dtype, closing, **layout))


def _outcome(a: Contents, b: Contents, c: Contents, rtol: float | None) -> Check:
    import gpucc
    from gpucc.frontend.checking.numbers import BFLOAT16, Numbers
    from gpucc.frontend.folding import Folding

    check_shapes(a.array, b.array)
    shape, product = Folding(a.array.shape, b.array.shape).result_shape, c.array
    # A table cannot hold a vector or a scalar except as a matrix with one row or column.
    if [size for size in product.shape if size != 1] != [size for size in shape if size != 1]:
        expected = " × ".join(map(str, shape)) or "a scalar"
        raise SettingError(f"C is {sides(product.shape)}, but the product of A and B is {expected}")
    if product.dtype.kind == "b":
        raise SettingError("C is boolean, and only sums can be checked; save the counts, as integers")
    product = product.reshape(shape)
    widened = any("bfloat16 is read as" in note for note in c.notes)
    return gpucc.check(a.array, b.array, Numbers(product, BFLOAT16) if widened else product, rtol=rtol)


def _for_json(value: Any) -> Any:
    """JSON has no complex or extended numbers, and null would not tell NaN from infinity."""
    import numpy as np

    if isinstance(value, int | tuple):
        return value
    if np.iscomplexobj(value):
        return [_for_json(value.real), _for_json(value.imag)]
    return float(value) if np.isfinite(float(value)) else str(value)
