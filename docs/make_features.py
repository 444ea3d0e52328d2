"""Write features.md from the table that the tests of features check."""

from __future__ import annotations

import runpy
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("features.md")
DATA = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "features" / "table.py"))
HEAD = """# Methods and features

gpucc takes a product by one of five methods, and `engine.plan(a, b)` shows which. This page says what each
does with each feature. `python docs/make_features.py` writes it from
[the table](../tests/features/table.py) that the tests check."""
LEGEND = """A feature *works*, or is *refused* with an error, or is *noted*: the product goes ahead in another
way, and a warning, the plan or the report says so. The numbers refer to the notes below."""


def table(rows: list[list[str]]) -> str:
    heading, *body = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, ["---"] * len(heading), *body])


def page() -> str:
    methods, features = DATA["METHODS"], DATA["TABLE"]
    reasons = list(dict.fromkeys(cell.reason for row in features.values() for cell in row.values()))
    reasons = [reason for reason in reasons if reason]

    def entry(cell: Any) -> str:
        return f"{cell.status} ({reasons.index(cell.reason) + 1})" if cell.reason else cell.status

    titles = [name.capitalize() for name in methods]
    rows = [
        [DATA["TITLES"].get(feature, feature), *map(entry, row.values())] for feature, row in features.items()
    ]
    parts = [
        HEAD,
        table([["Method", "What it is"], *map(list, zip(titles, methods.values(), strict=True))]),
        "## The table",
        LEGEND,
        table([["Feature", *titles], *rows]),
        "## Notes",
        "\n".join(f"{number}. {reason}" for number, reason in enumerate(reasons, 1)),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
