"""``gpucc demo``."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from rich import box
from rich.console import Console
from rich.markup import escape
from rich.table import Table

from gpucc.cli.options import check_size, parse_gpu, print_json
from gpucc.cli.progress import progress_bar
from gpucc.devices.cuda import inventory
from gpucc.errors import SettingError

if TYPE_CHECKING:
    from gpucc.benchmark.policies import PolicyRun

RULES = {"uniform": "equal shares", "optimal": "shares by speed", "adaptive": "task by task"}
BAR = 10  # cells for half of the work


def demo(
    cluster: Annotated[
        str | None, typer.Option(help="Use real Dask workers: 'local' or a scheduler's address.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
    device: Annotated[str, typer.Option(help="cuda or cuda:N. By default, a GPU if there is one.")] = "auto",
    size: Annotated[int | None, typer.Option(help="The matrices' N on a GPU, in place of 4096.")] = None,
) -> None:
    """Stream coded products through workers of differing speed, one of which hangs."""
    from gpucc.benchmark.policies import CODE, JOBS, REDUNDANCY
    from gpucc.benchmark.pools import faults_expected
    from gpucc.workers.dask.connect import open_cluster

    if cluster is not None and device != "auto":
        raise SettingError(f"--device {device} and --cluster {cluster} both choose the workers; give one")
    gpu = parse_gpu(device) if cluster is None else None
    check_size(size, on_gpu=gpu is not None)
    console = Console(quiet=as_json, highlight=False, width=min(Console().width, 88))
    with ExitStack() as stack:
        client = stack.enter_context(faults_expected() if cluster is None else open_cluster(cluster))
        stage = _on_gpu(gpu, size) if gpu else _on_cpu(client)
        console.print(
            f"Multiplying {stage.n} × {stage.n} matrices, {JOBS} times under each scheduling policy. {CODE} "
            f"turns a product into coded tasks, and any {CODE.threshold} good results give the answer. "
            + stage.workers,
            end="\n\n",
        )
        bar = stack.enter_context(progress_bar("demo", JOBS * len(RULES)))
        outcomes: list[PolicyRun] = []
        for policy in RULES:
            bar.step(f"{policy} policy" + ("" if outcomes else " (a first run also compiles kernels)"))
            outcomes.append(stage.run(policy, bar.advance))

    if as_json:
        settings = {"code": str(CODE), "redundancy": REDUNDANCY, "n": stage.n, "jobs": JOBS}
        where = {"gpu": stage.card, "speeds": stage.speeds, "fallback": stage.fallback}
        print_json({**settings, **where, "policies": [asdict(outcome) for outcome in outcomes]})
        return
    console.print(_shares(outcomes), "", _results(outcomes))
    if stage.card and stage.card["software"]:
        console.print(f"[bold]{inventory.SOFTWARE_WARNING}[/]")
    console.print(
        f"\nAll {JOBS * len(outcomes)} products arrived in order and match numpy.matmul."
        f"\nNext: [bold]gpucc bench {f'--device {gpu}' if gpu else '--quick'}[/]"
    )


class _Stage(NamedTuple):
    """Where the demo runs."""

    run: Callable[[str, Callable[[], None]], PolicyRun]
    n: int
    workers: str  # in words
    speeds: str  # "simulated", "shares" or "cluster"
    card: dict[str, Any] | None = None
    fallback: str | None = None  # why a GPU's speeds are simulated


def _on_cpu(client: Any) -> _Stage:
    import gpucc
    from gpucc.benchmark.policies import GFLOPS, JobStream, N

    stream = JobStream()

    def run(policy: str, delivered: Callable[[], None]) -> PolicyRun:
        return stream.run(policy, gpucc.dask_workers(client) if client else None, delivered)

    if client:
        return _Stage(run, N, "The workers are the cluster's own, and none is made to hang.", "cluster")
    speeds = ", ".join(f"{gflops:g}" for gflops in GFLOPS)
    return _Stage(run, N, f"The workers really compute, slowed to {speeds} GFLOP/s. {_hang()}", "simulated")


def _on_gpu(device: str, size: int | None) -> _Stage:
    from gpucc.benchmark.gpu.demo import GpuStream, N

    stream, card = GpuStream(device, size or N), inventory.card(int(device.removeprefix("cuda:")))
    fallback, where = stream.pool.fallback, escape(f"{device} ({card['name']})")
    workers = (
        f"The workers really compute on {where}, but [bold]their speeds are simulated[/]: {escape(fallback)}."
        if fallback
        else f"Each worker has its own share of the multiprocessors (SMs) of {where}, so their speeds differ."
    )
    speeds = "simulated" if fallback else "shares"
    return _Stage(stream.run, size or N, f"{workers} {_hang()}", speeds, card, fallback)


def _hang() -> str:
    from gpucc.benchmark.policies import HANG_AFTER_JOBS

    hangs = f"The first [bold]hangs for good[/] after {HANG_AFTER_JOBS} products."
    return f"{hangs} The engine is told none of this."


def _table(title: str) -> Table:
    return Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, show_edge=False)


def _shares(outcomes: list[PolicyRun]) -> Table:
    table = _table("Each worker's share of the finished tasks")
    table.add_column("worker", overflow="fold")
    for outcome in outcomes:
        table.add_column(outcome.policy, no_wrap=True)
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.shares):
        shares = [outcome.shares.get(name, 0.0) for outcome in outcomes]
        table.add_row(name, *(f"{share:4.0%} [cyan]{_bar(min(2 * share, 1))}[/]" for share in shares))
    return table


def _results(outcomes: list[PolicyRun]) -> Table:
    table = _table("Throughput and accuracy")
    table.add_column("policy")
    for name in "products/s", "GFLOP/s", "", "worst error":
        table.add_column(name, justify="right" if name else "left", no_wrap=True)
    fastest = max(outcome.gflops for outcome in outcomes)
    for outcome in outcomes:
        table.add_row(
            f"{outcome.policy} [dim]({RULES[outcome.policy]})[/]",
            f"{outcome.jobs_per_second:.1f}",
            f"{outcome.gflops:.1f}",
            f"[green]{_bar(outcome.gflops / fastest)}[/]",
            f"{outcome.error:.0e}",
        )
    return table


def _bar(fraction: float) -> str:
    cells, half = divmod(round(2 * BAR * fraction), 2)
    return "━" * cells + "╸" * half
