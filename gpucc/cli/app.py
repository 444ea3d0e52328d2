"""Gathers the commands, and turns expected errors into messages."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from typing import Annotated

import typer

from gpucc import GpuccError, __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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


for _name in ("demo", "multiply", "simulate", "bench", "doctor"):
    if importlib.util.find_spec(f"gpucc.cli.{_name}"):
        app.command()(getattr(importlib.import_module(f"gpucc.cli.{_name}"), _name))


def main() -> None:
    try:
        app(prog_name="gpucc")
    except (GpuccError, OSError) as error:
        print(f"gpucc: {error}", file=sys.stderr)
        sys.exit(1)
