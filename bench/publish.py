"""Measure scenarios at full size, and put their tables into docs/benchmarks.md.

A scenario's table replaces the text between the lines <!-- NAME --> and <!-- end -->, and the run's machine
that after <!-- machine -->. A table that comes from any other machine says so. The rest of the page stays.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from gpucc.benchmark import Row
from gpucc.benchmark.contest import RIVAL
from gpucc.benchmark.machine import BUSY, STOLEN, machine_line
from gpucc.benchmark.tables import markdown_table

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"

_SECTION = re.compile(r"^<!-- (?P<name>[\w-]+) -->\n(?P<text>.*?)^<!-- end -->", re.DOTALL | re.MULTILINE)
_ELSEWHERE = "\n\n**This table comes from another machine:** "


def section(scenario: dict[str, Any]) -> str:
    """The table, where the uncoded rival won, and whatever disturbed the run."""
    rows = [Row.from_json(fields) for fields in scenario["rows"]]
    parts = [markdown_table(rows)]
    if duels := [row for row in rows if row.peer_name.startswith(RIVAL)]:
        lost = [_loss(row) for row in duels if row.ratio and round(row.ratio, 2) > 1]
        parts.append(f"The uncoded rival wins {'; '.join(lost) or 'no row here'}.")
    if (load := scenario["other_load"]) >= BUSY:
        parts.append(f"Other processes kept {load} cores busy.")
    if (stolen := scenario.get("stolen", 0)) >= STOLEN:
        parts.append(f"The hypervisor withheld {stolen:.0%} of the cores' time.")
    return "\n\n".join(parts)


def _loss(row: Row) -> str:
    assert row.ratio is not None
    close = row.spread is not None and row.ratio - 1 <= row.spread
    return f'"{row.case}"' + " (within the spread)" * close


def publish(run: dict[str, Any], path: Path) -> list[str]:
    """Publish every scenario that can be, and return why the others were not."""
    if run.get("version") != 1 or "quick" not in run:
        return ["this is not the JSON of `gpucc bench`, version 1"]
    if run["quick"]:
        return ["a quick run is not published"]
    if run["machine"].get("software_gpu"):
        return ["a run on the software GPU is not published"]
    page = path.read_text(encoding="utf-8")
    sections = {found["name"]: found["text"].strip() for found in _SECTION.finditer(page)}
    if not sections.get("machine"):
        return [f"{path} states no machine between the lines <!-- machine --> and <!-- end -->"]

    problems, measured = [], {}
    for scenario in run["scenarios"]:
        name = scenario["name"]
        if scenario["failure"]:
            problems.append(f"{name} failed, so its table stays as it was")
        elif name not in sections:
            problems.append(f"{path} lacks the lines <!-- {name} --> and <!-- end -->")
        else:
            measured[name] = scenario
    if not measured:
        return problems

    stated, machine = sections["machine"], f"{machine_line(run['machine'])}."
    sections = {name: _attributed(text, stated, machine) for name, text in sections.items()}
    sections |= {name: section(scenario) for name, scenario in measured.items()} | {"machine": machine}
    page = _SECTION.sub(lambda m: f"<!-- {m['name']} -->\n\n{sections[m['name']]}\n\n<!-- end -->", page)
    path.write_text(page, encoding="utf-8")
    print(f"{', '.join(measured)}: written to {path}")
    if sizes := measured.get("strassen-sizes"):
        from gpucc.benchmark.plots import plot_ratios

        rows = [Row.from_json(fields) for fields in sizes["rows"]]
        plot_ratios(sizes["title"], rows, path.parent / "img" / "strassen-sizes.png")
    return problems


def _attributed(text: str, stated: str, machine: str) -> str:
    """A section of a page that has ``stated`` one machine, as it must read under another ``machine``."""
    if not re.search(r"^\|", text, re.MULTILINE):  # it has no table, as when it has never been measured
        return text
    table, _, origin = text.partition(_ELSEWHERE)
    origin = origin or stated
    return table if origin == machine else table + _ELSEWHERE + origin


def _measure(arguments: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "run.json")
        command = [sys.executable, "-m", "gpucc", "bench", *arguments, "--save", str(saved)]
        try:
            code = subprocess.run(command, check=False).returncode
        except KeyboardInterrupt:
            code = 130  # the scenarios that finished are still published
        if not saved.exists():
            sys.exit(code)
        return json.loads(saved.read_text(encoding="utf-8"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help="as for gpucc bench; by default, all that apply")
    parser.add_argument("--cluster", help="as for gpucc bench")
    parser.add_argument("--from", dest="saved", type=Path, help="use a file of gpucc bench --save instead")
    options = parser.parse_args()
    if options.saved is None:
        run = _measure([*options.scenarios, *(["--cluster", options.cluster] if options.cluster else [])])
    elif options.scenarios or options.cluster:
        parser.error("--from publishes a whole saved run, and takes no scenarios or --cluster")
    else:
        try:
            run = json.loads(options.saved.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {options.saved}: {error}")
    sys.exit("\n".join(publish(run, PAGE)) or None)


if __name__ == "__main__":
    main()
