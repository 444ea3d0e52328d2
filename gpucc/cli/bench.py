"""``gpucc bench``."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from gpucc.cli.options import check_size, parse_gpu, print_json, to_json
from gpucc.cli.progress import progress_bar
from gpucc.devices.cuda.inventory import SOFTWARE_WARNING
from gpucc.errors import GpuccError, SettingError

if TYPE_CHECKING:
    from gpucc.benchmark import Row
    from gpucc.benchmark.rows import BenchSettings


def bench(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SCENARIO]...", help="See --list. By default, all that apply here.", show_default=False
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Under a minute in place of ten: smaller and fewer runs.")
    ] = False,
    cluster: Annotated[
        str | None, typer.Option(help="Add the Dask scenarios, on 'local' or at a scheduler's address.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
    save: Annotated[Path | None, typer.Option(help="Write the JSON to this file too.")] = None,
    plots: Annotated[
        Path | None, typer.Option(help="Draw each scenario and a timeline in this folder.")
    ] = None,
    trace: Annotated[Path | None, typer.Option(help="Write a Chrome/Perfetto trace of a short run.")] = None,
    list_only: Annotated[bool, typer.Option("--list", help="List the scenarios, and run none.")] = False,
    device: Annotated[
        str | None, typer.Option(help="Run the GPU scenarios on cuda or cuda:N, and save a file to report.")
    ] = None,
    size: Annotated[int | None, typer.Option(help="The GPU scenarios' N, in place of their own.")] = None,
) -> None:
    """Measure gpucc beside NumPy, CuPy, Dask and uncoded rivals, checking every answer."""
    from gpucc.benchmark import catalogue, gpu
    from gpucc.benchmark.machine import describe_machine, machine_line
    from gpucc.benchmark.rows import BenchSettings

    if list_only:
        _list({name: catalogue.title(name) for name in catalogue.SCENARIOS}, as_json)
        return
    card = parse_gpu(device) if device else None
    names = catalogue.select(scenarios or (["gpu"] if card else []), BenchSettings(quick, cluster))
    check_size(size, on_gpu=not gpu.SCENARIOS.keys().isdisjoint(names))
    if card and not save:
        save = Path(time.strftime("gpucc-bench-%Y%m%d-%H%M%S.json"))
    _check_cluster(cluster)
    _check_outputs([path for path in (save, trace) if path], plots)
    console, machine = Console(quiet=as_json, highlight=False, markup=False), describe_machine()
    software = machine["software_gpu"]
    console.print(machine_line(machine), end="\n\n")

    rows: dict[str, list[Row]] = {}
    runs: list[dict[str, Any]] = []
    document = {"machine": machine, "quick": quick, "device": card, "size": size, "scenarios": runs}
    for number, name in enumerate(names):
        scenario = catalogue.SCENARIOS[name]
        if name in gpu.SCENARIOS:
            scenario = partial(gpu.SCENARIOS[name], device=card or "cuda:0", size=size)
        with progress_bar(name, len(names), number) as bar:
            run, found = _run(name, scenario, BenchSettings(quick, cluster, bar.step), software)
        if found:
            rows[name] = found
        _show(console, run, found)
        runs.append(run)
        if save:  # after each scenario, so that an interrupted run keeps what it has measured
            _write_json(save, document)

    if rows:
        console.print(_summary(rows, runs, quick) + f"\n{SOFTWARE_WARNING}" * software)
    if card:
        typer.echo(f"Wrote {save}, which can be attached to a report.", err=True)
    if as_json:
        print_json(document)
    if plots or trace:
        _illustrate(rows, {run["name"]: run["title"] for run in runs}, plots, trace)
    if any(run["failure"] for run in runs):
        raise typer.Exit(1)


def _show(console: Console, run: dict[str, Any], rows: list[Row]) -> None:
    from gpucc.benchmark.tables import terminal_table

    if rows:
        console.print(terminal_table(f"{run['name']}: {run['title']}", rows, console.width), "")
    if run["failure"]:
        typer.echo(f"gpucc: {run['name']} failed: {run['failure']}", err=True)


def _run(
    name: str, scenario: Callable[[BenchSettings], Iterator[Row]], settings: BenchSettings, software: bool
) -> tuple[dict[str, Any], list[Row]]:
    """A scenario's JSON and its rows. A failure keeps the rows before it, and spares the other scenarios."""
    from gpucc.benchmark import catalogue
    from gpucc.benchmark.machine import other_load, stolen_seconds
    from gpucc.benchmark.pools import faults_expected
    from gpucc.benchmark.tables import SOFTWARE_MARK

    rows: list[Row] = []
    load, start, failure = other_load(), time.perf_counter(), None
    stolen = stolen_seconds()
    try:
        with faults_expected():
            rows.extend(replace(row, target=None) if software else row for row in scenario(settings))
    except (GpuccError, MemoryError) as error:
        failure = str(error) or type(error).__name__
    return {
        "name": name,
        "title": f"{SOFTWARE_MARK}. " * software + catalogue.title(name),
        "seconds": time.perf_counter() - start,
        "other_load": min(load, other_load()),
        "stolen": round((stolen_seconds() - stolen) / (time.perf_counter() - start), 2),
        "failure": failure,
        "rows": [row.to_json() for row in rows],
    }, rows


def _list(titles: dict[str, str], as_json: bool) -> None:
    if as_json:
        print_json({"scenarios": [{"name": name, "title": title} for name, title in titles.items()]})
    else:
        typer.echo("\n".join(f"{name:{max(map(len, titles))}}  {title}" for name, title in titles.items()))


def _check_cluster(cluster: str | None) -> None:
    """The Dask scenarios come last, so a wrong address would otherwise show only after minutes."""
    from gpucc.workers.dask.connect import open_cluster

    if cluster is not None and (cluster != "local" or find_spec("distributed") is None):
        with open_cluster(cluster):
            pass


def _check_outputs(files: list[Path], plots: Path | None) -> None:
    from gpucc.files import check_destination

    if len({path.resolve() for path in files}) < len(files):
        raise SettingError(f"--save and --trace both name {files[0]}; give each its own file")
    if plots:
        if find_spec("matplotlib") is None:
            raise SettingError(
                '--plots needs Matplotlib; install the extra "plots": pip install ".[plots]" in a checkout'
            )
        if plots.exists() and not plots.is_dir():
            raise SettingError(f"--plots takes a folder, and {plots} is a file")
        plots.mkdir(parents=True, exist_ok=True)
        check_destination(plots / "timeline.png")
    for path in files:
        check_destination(path)


def _summary(rows: dict[str, list[Row]], runs: list[dict[str, Any]], quick: bool) -> str:
    from gpucc.benchmark.machine import BUSY, STOLEN

    lines = ["ratio: gpucc / peer. spread: interquartile range of rounds. error: relative."]
    if quick:
        lines.append("A quick run is small, tunes neither side, and is not held to the targets.")
    if verdicts := [row.met for found in rows.values() for row in found if row.met is not None]:
        lines.append(f"{sum(verdicts)} of {len(verdicts)} targets met.")
    if (load := max(run["other_load"] for run in runs)) >= BUSY:
        lines.append(f"Other processes kept up to {load:.1f} cores busy, which distorts these figures.")
    if (stolen := max(run["stolen"] for run in runs)) >= STOLEN:
        lines.append(f"The hypervisor withheld up to {stolen:.0%} of the cores' time, which distorts them.")
    return "\n".join(lines)


def _illustrate(
    rows: dict[str, list[Row]], titles: dict[str, str], plots: Path | None, trace: Path | None
) -> None:
    from gpucc.benchmark import timeline

    with progress_bar("recording a timeline", 1):
        recording = timeline.record()
    if trace:
        _write_json(trace, timeline.chrome_trace(recording))
        typer.echo(f"Wrote {trace}; open it in Perfetto or chrome://tracing.", err=True)
    if plots:
        from gpucc.benchmark.plots import plot_ratios, plot_scenario, plot_timeline

        plot_timeline(recording, plots / "timeline.png")
        for name, found in rows.items():
            plot = plot_ratios if name == "strassen-sizes" and found else plot_scenario
            plot(titles[name], found, plots / f"{name}.png")
        typer.echo(f"Drew {len(rows) + 1} pictures in {plots}.", err=True)


def _write_json(path: Path, document: dict[str, Any]) -> None:
    from gpucc.files import replacing

    with replacing(path) as stream:
        stream.write(to_json(document).encode() + b"\n")
