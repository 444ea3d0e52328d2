"""Gathers the commands, and turns expected errors into messages and exit codes."""

from __future__ import annotations

import io
import sys
from typing import Annotated

import typer

from gpucc import GpuccError, __version__
from gpucc.cli.bench import bench
from gpucc.cli.check import check
from gpucc.cli.demo import demo
from gpucc.cli.doctor import doctor
from gpucc.cli.multiply import multiply
from gpucc.cli.report import report
from gpucc.cli.simulate import simulate

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with 'gpucc demo'. Exit codes: 0 done, 1 failed or refused, 2 bad syntax, 130 interrupted.",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gpucc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Coded matrix multiplication on workers that differ in speed, stall or die."""


for _command in demo, multiply, check, simulate, bench, doctor, report:
    app.command()(_command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default this process's, and exit with its code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="replace")  # tables hold × and Ω, which not every encoding has
    try:
        app(arguments, prog_name="gpucc")
    except (GpuccError, OSError, MemoryError) as error:
        print(f"gpucc: {str(error) or type(error).__name__}", file=sys.stderr)
        sys.exit(1)
