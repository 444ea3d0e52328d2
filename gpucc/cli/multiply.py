"""``gpucc multiply``."""

from __future__ import annotations

import time
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpucc.cli.options import HeaderA, HeaderB, LabelsA, LabelsB, parse_code, parse_redundancy, print_json
from gpucc.cli.progress import progress_bar
from gpucc.errors import SettingError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from numpy.typing import NDArray

    from gpucc.files import Contents
    from gpucc.workers.base import WorkerSpec

FORMATS = ".npy, .npz, .safetensors, .mtx, .csv or .tsv"


def multiply(
    a: Annotated[
        str,
        typer.Argument(
            metavar="A", help=f"A MATLAB, Octave, HDF5, {FORMATS} file. FILE:NAME picks one of its arrays."
        ),
    ],
    b: Annotated[str, typer.Argument(metavar="B", help="The right operand, likewise.")],
    output: Annotated[Path, typer.Option("--output", "-o", help=f"Where the product goes, as {FORMATS}.")],
    transpose_a: Annotated[bool, typer.Option("--transpose-a", help="Use the transpose of A.")] = False,
    transpose_b: Annotated[bool, typer.Option("--transpose-b", help="Use the transpose of B.")] = False,
    header_a: HeaderA = None,
    header_b: HeaderB = None,
    labels_a: LabelsA = None,
    labels_b: LabelsB = None,
    dtype: Annotated[str | None, typer.Option(help="Convert both operands first, say to float32.")] = None,
    code: Annotated[str, typer.Option(help="Such as polydot:2,2 or systematic:4.")] = "auto",
    redundancy: Annotated[str, typer.Option(help="Tasks issued, as a multiple of the threshold.")] = "auto",
    policy: Annotated[str, typer.Option(help="uniform, optimal or adaptive.")] = "adaptive",
    verify: Annotated[bool, typer.Option("--verify", help="Check the product by random projection.")] = False,
    accuracy: Annotated[str, typer.Option(help="componentwise, normwise or reproducible.")] = "componentwise",
    workers: Annotated[str | None, typer.Option(help="Devices, such as cpu,cpu or cuda:0,cuda:1.")] = None,
    cluster: Annotated[
        str | None, typer.Option(help="Run on Dask: 'local' or a scheduler's address.")
    ] = None,
    timeout: Annotated[float | None, typer.Option(help="Give up after this many seconds.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Multiply the matrices in two files. The output is written whole or not at all."""
    from gpucc import Engine, files
    from gpucc.files.dtypes import guard_overflow

    settings: dict[str, Any] = {"code": parse_code(code), "redundancy": parse_redundancy(redundancy)}
    if workers and cluster:
        raise SettingError("--workers and --cluster both choose the workers; give one of them")
    files.check_destination(output, ndim=2)
    # A file that is named twice is read once, so that the engine can tell x @ x.T.
    first = _operand(a, dtype, header=header_a, labels=labels_a, operand="a")
    same = (a, header_a, labels_a) == (b, header_b, labels_b)
    second = first if same else _operand(b, dtype, header=header_b, labels=labels_b, operand="b")
    left, right = _oriented(first, transpose_a), _oriented(second, transpose_b)
    notes = list(dict.fromkeys([*left.notes, *right.notes]))
    _tell(notes)
    _check_shapes(left.array, right.array)
    ndims = left.array.ndim, right.array.ndim
    files.check_destination(output, max(ndims) - (1 in ndims))
    pair, overflow = guard_overflow(left, right, chosen=dtype is not None)
    _tell(overflow)

    with ExitStack() as stack:
        pool = _workers(stack, workers, cluster)
        engine = stack.enter_context(
            Engine(pool, policy=policy, verify=verify, timeout=timeout, accuracy=accuracy, **settings)
        )
        bar = stack.enter_context(progress_bar(str(output), 2))
        bar.step("multiplying")
        start = time.perf_counter()
        job = engine.submit(*pair)
        product, seconds = job.result(), time.perf_counter() - start
        bar.advance()
        bar.step("writing")
        files.write(output, product)

    report = job.report
    assert report is not None
    _tell(report.notes)
    if as_json:
        print_json(
            {
                "output": str(output),
                "shape": product.shape,
                "dtype": product.dtype.name,
                "code": report.code and str(report.code),
                "seconds": seconds,
                "tasks_used": report.tasks_used,
                "tasks_per_worker": list(report.tasks_per_worker),
                "error_estimate": report.error_estimate,
                "recomputed": report.recomputed,
                "verified": report.verified,
                "notes": [*notes, *overflow, *report.notes],
            }
        )
    else:
        how = f"{report.code} from {report.tasks_used} tasks" if report.code else "multiplied directly"
        typer.echo(f"{output}: {_size(product)} {product.dtype.name}, {how}, in {seconds:.3g} s")


def _operand(source: str, dtype: str | None, **layout: Any) -> Contents:
    from gpucc.files import read
    from gpucc.files.dtypes import convert

    with progress_bar(f"{source}: reading", 1):
        contents = read(source, **layout)
    array = convert(contents.array, dtype) if dtype else contents.array
    if not array.ndim:
        raise SettingError(f"{source} holds a single number, not a vector or matrix")
    return contents._replace(array=array)


def _oriented(contents: Contents, transpose: bool) -> Contents:
    return contents._replace(array=contents.array.mT) if transpose and contents.array.ndim > 1 else contents


def _check_shapes(a: NDArray[Any], b: NDArray[Any]) -> None:
    import numpy as np

    sizes = f"A is {_size(a)} and B is {_size(b)}"
    columns, rows = a.shape[-1], b.shape[-2:][0]
    if columns != rows:
        flips = [("--transpose-b", columns == b.shape[-1]), ("--transpose-a", a.shape[-2:][0] == rows)]
        remedy = next((f"; {flag} would make them fit" for flag, fits in flips if fits), "")
        raise SettingError(f"{sizes}: A's {columns} columns do not match B's {rows} rows{remedy}")
    try:
        np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    except ValueError:
        raise SettingError(f"{sizes}: their stacks of matrices do not broadcast") from None


def _workers(stack: ExitStack, devices: str | None, cluster: str | None) -> Sequence[WorkerSpec] | None:
    import gpucc
    from gpucc.cli.cluster import open_cluster

    if cluster:
        return gpucc.dask_workers(stack.enter_context(open_cluster(cluster)))
    return [gpucc.Worker(device.strip()) for device in devices.split(",")] if devices else None


def _tell(notes: Sequence[str]) -> None:
    for note in notes:
        typer.echo(f"note: {note}", err=True)


def _size(array: NDArray[Any]) -> str:
    return " × ".join(map(str, array.shape)) or "scalar"
