"""``gpucc simulate``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gpucc.cli.options import print_json
from gpucc.cli.progress import progress_bar
from gpucc.devices.host import core_count
from gpucc.errors import SettingError

if TYPE_CHECKING:
    from gpucc.simulation.cluster import Scenario, StudySettings
    from gpucc.simulation.runner import Runner
    from gpucc.simulation.summary import Interval, Summary

_DEFAULT = "off in the scenario paper, else on"


def simulate(
    scenario: Annotated[
        str, typer.Option(help="paper, mixed, hang, or a TOML file that describes your own cluster.")
    ] = "paper",
    policy: Annotated[
        str | None, typer.Option(help="adaptive, optimal, uniform or ideal.", show_default="adaptive")
    ] = None,
    redundancy: Annotated[
        float | None, typer.Option(help="Ω: tasks planned for each task needed.", show_default="1")
    ] = None,
    purge: Annotated[
        bool | None,
        typer.Option(help="Drop a job's waiting tasks once it is decoded.", show_default=_DEFAULT),
    ] = None,
    reinforce: Annotated[
        bool | None, typer.Option(help="Add tasks for a job whose workers are late.", show_default=_DEFAULT)
    ] = None,
    runs: Annotated[int, typer.Option(min=1, help="Independent runs.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="Gives every policy the same pools and arrivals.")] = 0,
    figures: Annotated[
        Path | None, typer.Option(help="Redraw the paper's figures in this folder, simulating every curve.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
) -> None:
    """Run the engine's scheduler on a simulated cluster, in virtual time."""
    from gpucc import simulation

    if figures:
        if scenario != "paper" or (policy, redundancy, purge, reinforce) != (None,) * 4:
            raise SettingError(
                "--figures sets every curve's settings; give it only --runs, --seed and --json"
            )
        _redraw(figures, runs, seed, as_json)
        return
    settings = simulation.StudySettings(
        "adaptive" if policy is None else policy,
        1.0 if redundancy is None else redundancy,
        scenario != "paper" if purge is None else purge,
        scenario != "paper" if reinforce is None else reinforce,
    )
    world = _scenario(scenario)
    with _runner(runs) as runner:
        summary = simulation.simulate(world, settings, runs=runs, seed=seed, runner=runner)
    if as_json:
        asked = {"scenario": scenario, **asdict(settings), "seed": seed}
        print_json({**asked, **asdict(summary), "unstable": summary.unstable})
    else:
        typer.echo(_report(scenario, settings, summary))


@contextmanager
def _runner(runs: int) -> Iterator[Runner]:
    from gpucc.simulation.runner import Runner

    with progress_bar("simulating", runs) as bar, closing(Runner(core_count(), bar.advance)) as runner:
        yield runner


def _scenario(name: str) -> Scenario:
    from gpucc.cli.description import read_cluster
    from gpucc.simulation.scenarios import SCENARIOS

    if name in SCENARIOS:
        return SCENARIOS[name]
    if not Path(name).is_file():
        raise SettingError(f"--scenario {name!r} is not a file; use {', '.join(SCENARIOS)} or a TOML file")
    return read_cluster(Path(name))


def _report(scenario: str, settings: StudySettings, summary: Summary) -> str:
    unit = "step" if scenario == "paper" else "second"
    switches = {"purging": settings.purge, "reinforcing": settings.reinforce}
    rows = {
        "mean delay": _estimate(summary.mean_delay, summary.mean_delay_ci),
        "p50 delay": _estimate(summary.p50_delay, summary.p50_delay_ci),
        "p99 delay": _estimate(summary.p99_delay, summary.p99_delay_ci),
        "longest": _figure(summary.max_delay),
        "load": f"{summary.load:.3f}",
        "utilisation": f"{summary.utilisation:.1%}",
        "throughput": f"{_figure(summary.throughput)} jobs a {unit}",
        "jobs by code": ", ".join(f"{code}: {jobs:,}" for code, jobs in summary.codes.items()),
    }
    lines = [
        f"{scenario}: {settings.policy}, Ω = {settings.redundancy:g}, "
        + ", ".join(name if on else f"no {name}" for name, on in switches.items()),
        f"{summary.runs} × {(summary.jobs + summary.failed) // summary.runs:,} jobs; "
        f"in-order delays in {unit}s, with 95% intervals",
        "",
        *(f"{name:14}{value}" for name, value in rows.items()),
    ]
    if summary.failed:
        lines += ["", f"{summary.failed:,} jobs were never delivered, and are left out of the delays."]
    if summary.unstable:
        lines += [
            "",
            "Unstable: delays were still growing at the end, so a longer run would give larger ones.",
        ]
    return "\n".join(lines)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _estimate(value: float, interval: Interval) -> str:
    return _figure(value) + (f"  ({' to '.join(map(_figure, interval))})" if interval else "")


def _redraw(folder: Path, runs: int, seed: int, as_json: bool) -> None:
    if find_spec("matplotlib") is None:
        raise SettingError('--figures needs Matplotlib: pip install ".[plots]" in a checkout')
    from gpucc.simulation import figures, replication

    folder.mkdir(parents=True, exist_ok=True)
    # The quick figure comes first, so that a folder that cannot be written is found before the long runs.
    paths = [figures.draw_code_choice(replication.code_choices(seed), folder)]
    with _runner(runs * len(replication.CURVES) * len(replication.REDUNDANCIES)) as runner:
        points = replication.delay_curves(runs, seed, runner)
    paths += figures.draw_delays(points, folder)

    pairs = [(point, replication.published_delay(point)) for point in points]
    if as_json:
        rows = [{**ours._asdict(), "published_delay": theirs and theirs.mean_delay} for ours, theirs in pairs]
        print_json({"runs": runs, "seed": seed, "figures": list(map(str, paths)), "points": rows})
        return
    typer.echo(f"{'policy':10}{'purging':9}{'Ω':7}{'load':7}{'mean delay':34}published")
    for ours, theirs in pairs:
        published = _figure(theirs.mean_delay) if theirs else ""
        typer.echo(
            f"{ours.policy:10}{'yes' if ours.purge else 'no':9}{ours.redundancy:<7.3f}{ours.load:<7.3f}"
            f"{_estimate(ours.mean_delay, ours.mean_delay_ci):34}{published}"
        )
    typer.echo(f"\nDrew {', '.join(map(str, paths))}")
