"""``gpucc demo``."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from gpucc.cli.options import print_json
from gpucc.cli.progress import progress_bar

if TYPE_CHECKING:
    from gpucc.benchmark.policies import Outcome

RULES = {"uniform": "equal shares", "optimal": "shares by speed", "adaptive": "task by task"}
BAR = 10  # cells for half of the work


def demo(
    cluster: Annotated[
        str | None, typer.Option(help="Use real Dask workers: 'local' or a scheduler's address.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
) -> None:
    """Stream coded products through workers of differing speed, one of which hangs."""
    import gpucc
    from gpucc.benchmark.policies import CODE, JOBS, REDUNDANCY, N, Stream
    from gpucc.benchmark.pools import faults_expected
    from gpucc.cli.cluster import open_cluster

    console = Console(quiet=as_json, highlight=False, width=min(Console().width, 88))
    with ExitStack() as stack:
        client = stack.enter_context(faults_expected() if cluster is None else open_cluster(cluster))
        console.print(_introduction(simulated=cluster is None), end="\n\n")
        bar = stack.enter_context(progress_bar("demo", JOBS * len(RULES)))
        stream = Stream()
        outcomes: list[Outcome] = []
        for policy in RULES:
            bar.step(f"{policy} policy" + ("" if outcomes else " (a first run also compiles kernels)"))
            outcomes.append(stream.run(policy, gpucc.dask_workers(client) if client else None, bar.advance))

    if as_json:
        policies = [asdict(outcome) for outcome in outcomes]
        print_json({"code": str(CODE), "redundancy": REDUNDANCY, "n": N, "jobs": JOBS, "policies": policies})
        return
    console.print(_shares(outcomes), "", _results(outcomes), "")
    console.print(
        f"All {JOBS * len(outcomes)} products arrived in order and match numpy.matmul."
        "\nNext: [bold]gpucc bench --quick[/]"
    )


def _introduction(*, simulated: bool) -> str:
    from gpucc.benchmark.policies import CODE, GFLOPS, HANG_AFTER_JOBS, JOBS, N

    speeds = ", ".join(f"{gflops:g}" for gflops in GFLOPS)
    workers = (
        f"The workers really compute, slowed to {speeds} GFLOP/s. The first [bold]hangs for good[/] after "
        f"{HANG_AFTER_JOBS} products. The engine is told none of this."
        if simulated
        else "The workers are the cluster's own, and none is made to hang."
    )
    return (
        f"Multiplying {N} × {N} matrices, {JOBS} times under each scheduling policy. {CODE} turns a "
        f"product into coded tasks, and any {CODE.threshold} good results give the answer. {workers}"
    )


def _table(title: str) -> Table:
    return Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, show_edge=False)


def _shares(outcomes: list[Outcome]) -> Table:
    table = _table("Each worker's share of the finished tasks")
    table.add_column("worker", overflow="fold")
    for outcome in outcomes:
        table.add_column(outcome.policy, no_wrap=True)
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.shares):
        shares = [outcome.shares.get(name, 0.0) for outcome in outcomes]
        table.add_row(name, *(f"{share:4.0%} [cyan]{_bar(min(2 * share, 1))}[/]" for share in shares))
    return table


def _results(outcomes: list[Outcome]) -> Table:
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
