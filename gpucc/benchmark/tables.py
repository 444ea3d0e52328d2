"""Rows as tables, for a terminal and for Markdown."""

from __future__ import annotations

from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from gpucc.benchmark.rows import Row

SOFTWARE_MARK = "SOFTWARE GPU, NOT A TIMING OF HARDWARE"


def figure(value: float | None, unit: str) -> str:
    """Three significant digits or a whole number, in a unit that suits the size."""
    if value is None:
        return "–"
    if not unit and 0 < value < 1e-2:  # an error
        return f"{value:.0e}"
    if unit == "s" and 0 < value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    whole = abs(value) >= 99.95 or isinstance(value, int) or value == 0
    return f"{value:,.0f} {unit}".strip() if whole else f"{value:#.3g} {unit}".strip()


def target_of(row: Row) -> str:
    if row.target is None:
        return ""
    relation, bound = row.target.relation, row.target.bound
    if row.target.of == "ratio":
        return f"{relation} {bound:.2f}" if bound < 10 else f"{relation} {bound:g}"
    return f"{relation} {'+' * (row.target.of == 'excess')}{bound:g} {row.unit}"


def numbers(row: Row) -> list[str]:
    return [
        figure(row.ours, row.unit),
        figure(row.peer, row.unit),
        "–" if row.ratio is None else f"{row.ratio:.2f}" if row.ratio < 100 else f"{row.ratio:.0f}",
        "–" if row.spread is None else f"{row.spread:.0%}",
        "–" if row.error is None else f"{row.error:.0e}" if row.error else "0",
    ]


def terminal_table(title: str, rows: Sequence[Row], width: int) -> Table:
    """The figures have fixed widths, and the cases take the rest."""
    table = Table(
        title=Text(title, "bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=0,
        width=min(width, 120),
        header_style="dim",
    )
    table.add_column("case, and peer", ratio=1, overflow="fold")
    for name, size in ("gpucc", 12), ("peer", 12), ("ratio", 5), ("spread", 6), ("error", 5):
        table.add_column(name, justify="right", width=size)
    if judged := any(row.target for row in rows):
        table.add_column("target", justify="right", width=11)
    for row in rows:
        case = Text(row.case)
        if row.peer_name:
            case.append(f"\n  vs {row.peer_name}", "dim")
        if row.note:
            case.append(f"\n  {row.note}", "italic")
        verdict = Text() if row.met is None else Text(f"{target_of(row)} {'✓' if row.met else '✗'}")
        verdict.stylize("green" if row.met else "red")
        table.add_row(case, *numbers(row), *[verdict] * judged)
    return table


def markdown_table(rows: Sequence[Row]) -> str:
    """For the manual, which gives figures and no targets."""
    lines = [
        ["case", "peer", "gpucc", "peer's figure", "ratio", "spread", "error"],
        ["---", "---", *["---:"] * 5],
    ]
    lines += [
        [row.case + (f" ({row.note})" if row.note else ""), row.peer_name, *numbers(row)] for row in rows
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
