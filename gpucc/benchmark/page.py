"""A report as one HTML page, which loads nothing and runs nothing. Its pictures are inline SVG."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import Any

from gpucc.benchmark.machine import BUSY, machine_line
from gpucc.benchmark.rows import Row
from gpucc.benchmark.tables import SOFTWARE_MARK, figure, numbers, target_of
from gpucc.devices.cuda.inventory import SOFTWARE_WARNING
from gpucc.tables import Table

BETTER, WORSE, MARK = "#2a78b5", "#e08a14", "#c8372d"
WIDTH, LABELS, LINE, TOP = 1040, 440, 20, 70  # pixels: of a picture, its labels, a row and its heading
_STYLE = f"""
body {{ font: 14px/1.45 system-ui, sans-serif; max-width: {WIDTH}px; margin: 2em auto; padding: 0 1em;
    color: #222; background: white }}
h2 {{ margin: 2em 0 0.2em }}
table {{ border-collapse: collapse; width: 100% }}
th, td {{ padding: 3px 8px; border-bottom: 1px solid #ddd; vertical-align: top }}
caption {{ text-align: left; padding: 8px }}
small {{ display: block; color: #666 }}
pre {{ background: #f4f4f4; padding: 1em; white-space: pre-wrap }}
svg {{ width: 100%; font-size: 12px }}
.figures th {{ text-align: left }}
.figures td + td, .figures th + th {{ text-align: right; white-space: nowrap }}
.mark {{ color: {MARK}; font-weight: bold; white-space: pre-wrap }}
"""


def page(report: dict[str, Any]) -> str:
    software, machine = report["software_gpu"], report["machine"]
    steps = [step for step in (report["doctor"], *report["scenarios"]) if step]
    variables = machine["cuda"]["variables"] if machine and machine["cuda"] else {}
    run = "A quick run" if report["quick"] else "A full run"
    facts = [
        machine_line(machine) if machine else "No step came as far as describing the machine",
        f"gpucc {report['gpucc']}, commit {report['commit'] or 'unknown'}",
        f"{run} on {report['device']}, {report['date']}",
        ", ".join(f"{name}={value!r}" for name, value in variables.items()),
    ]
    outcomes = [
        [step["name"], step["outcome"], f"{step['seconds']:.0f} s", f"{step['limit']:.0f} s", _count(step)]
        for step in steps
    ]
    parts = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>gpucc report</title><style>{_STYLE}',
        "</style><h1>gpucc report</h1>",
        f'<p class="mark">{SOFTWARE_WARNING}</p>' if software else "",
        *(f"<p>{escape(fact)}.</p>" for fact in facts if fact),
        Table(outcomes, ["step", "outcome", "time", "limit", "rows"]).html(),
        *(_section(step, software) for step in steps if step["outcome"] != "not run"),
    ]
    return "\n".join(parts) + "</html>\n"


def _count(step: dict[str, Any]) -> str:
    return str(len(step["rows"]) or "–")


def _section(step: dict[str, Any], software: bool) -> str:
    rows = [Row.from_json(fields) for fields in step["rows"]]
    title = step["title"].removeprefix(f"{SOFTWARE_MARK}. ")
    parts = [f"<h2>{step['name']}</h2><p>{escape(title)}.</p>"]
    if step["failure"]:
        parts.append(f'<p class="mark">{step["outcome"].capitalize()}: {escape(step["failure"])}</p>')
    if step["other_load"] >= BUSY and any(row.unit for row in rows):
        parts.append(f"<p>Other processes kept {step['other_load']} cores busy, which distorts times.</p>")
    if compared := [row for row in rows if row.ratio and 0 < row.ratio < math.inf]:
        parts.append(_picture(compared, software))
    if rows and not rows[0].unit:
        parts.append(
            f"<details><summary>{len(rows)} checks passed</summary>{_table(rows, software)}</details>"
        )
    elif rows:
        parts.append(_table(rows, software))
    if step["log"]:
        parts.append(f"<pre>{escape(step['log'])}</pre>")
    return "\n".join(parts)


def _is_rate(row: Row) -> bool:
    return row.unit.endswith("/s")


def _direction(row: Row) -> str:
    if not row.unit:
        return "Relative errors: lower is better."
    return "Rates: higher is better." if _is_rate(row) else "Times: lower is better."


def _table(rows: Sequence[Row], software: bool) -> str:
    lines = [["case", "gpucc", "peer", "ratio", "spread", "error", "target"]]
    for row in rows:
        remarks = "; ".join(filter(None, [row.peer_name and f"peer: {row.peer_name}", row.note]))
        verdict = "–" if row.met is None else f"{target_of(row)}, {'met' if row.met else 'missed'}"
        lines.append([f"{escape(row.case)}<small>{escape(remarks)}</small>", *numbers(row), verdict])
    if not rows[0].unit:
        lines = [[line[0], line[5]] for line in lines]
    caption = f'<span class="mark">{SOFTWARE_MARK}.</span> ' if software else ""
    body = "".join(
        "<tr>" + "".join(f"<td>{cell}" if number else f"<th>{cell}" for cell in line)
        for number, line in enumerate(lines)
    )
    return f'<table class="figures"><caption>{caption}{_direction(rows[0])}</caption>{body}</table>'


def _picture(rows: Sequence[Row], software: bool) -> str:
    """A bar from 1 to each ratio, on one logarithmic scale, so that times of any size can be compared."""
    ratios = [[value / (row.peer or 1) for value in (row.ours, *row.rounds) if value > 0] for row in rows]
    powers = [math.log2(ratio) for each in ratios for ratio in each]
    low, high = min(math.floor(min(powers)), -1), max(math.ceil(max(powers)), 1)
    bottom = TOP + LINE * len(rows)

    def x(ratio: float) -> float:
        return round(LABELS + 20 + (math.log2(ratio) - low) / (high - low) * (WIDTH - LABELS - 100), 1)

    def text(at: float, y: float, words: str, anchor: str = "start", colour: str = "#222") -> str:
        return f'<text x="{at}" y="{y}" text-anchor="{anchor}" fill="{colour}">{escape(words)}</text>'

    legend = f"gpucc ÷ peer. {_direction(rows[0])} Bars start at 1: blue wins, orange loses. Dots are rounds."
    shapes = [text(WIDTH, 36, legend, "end"), text(WIDTH, 16, SOFTWARE_MARK, "end", MARK) if software else ""]
    stride = math.ceil((high - low) / 10)
    for power in (power for power in range(low, high + 1) if power % stride == 0):
        at, label = x(2.0**power), f"{2**power}" if power >= 0 else f"1/{2**-power}"
        shapes.append(f'<path d="M{at} {TOP - 6}V{bottom}" stroke="{"#ddd" if power else "#222"}"/>')
        shapes.append(text(at, TOP - 10, label, "middle"))
    for number, (row, (ratio, *rounds)) in enumerate(zip(rows, ratios, strict=True)):
        y, colour = TOP + LINE * number + LINE // 2, BETTER if (ratio > 1) == _is_rate(row) else WORSE
        shapes.append(f'<path d="M{x(1)} {y}H{x(ratio)}" stroke="{colour}" stroke-width="{LINE - 6}"/>')
        shapes += [f'<circle cx="{x(each)}" cy="{y}" r="2" opacity="0.55"/>' for each in rounds]
        shapes += [text(LABELS, y + 4, row.case, "end"), text(WIDTH, y + 4, figure(ratio, "×"), "end")]
    return f'<svg role="img" viewBox="0 0 {WIDTH} {bottom + 10}">{"".join(shapes)}</svg>'
