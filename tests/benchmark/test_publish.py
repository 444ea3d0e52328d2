import runpy
from pathlib import Path

import pytest

from gpucc.benchmark import Row, catalogue
from gpucc.benchmark.machine import describe_machine

ROOT = Path(__file__).parents[2]
PAGE = "intro\n<!-- one -->\nold one\n<!-- end -->\nprose\n<!-- two -->\nold two\n<!-- end -->\n"

publish = runpy.run_path(str(ROOT / "bench" / "publish.py"))["publish"]


@pytest.fixture
def page(tmp_path):
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


def run_of(*rows, quick=False, **changes):
    scenario = {"name": "one", "seconds": 3.0, "other_load": 0.0, "failure": None}
    scenario |= {"rows": [row.to_json() for row in rows], **changes}
    return {"version": 1, "quick": quick, "machine": describe_machine(), "scenarios": [scenario]}


def test_only_the_measured_section_changes_and_publishing_twice_changes_no_more(page):
    run = run_of(Row("new case", 1.0, "s"))
    assert publish(run, page.parent) == []
    text = page.read_text(encoding="utf-8")
    assert "old one" not in text and "| new case |" in text and "`gpucc bench one`" in text
    assert text.startswith("intro\n<!-- one -->\n") and text.endswith(PAGE[PAGE.index("<!-- end") :])
    publish(run, page.parent)
    assert page.read_text(encoding="utf-8") == text


def test_the_page_says_where_the_rival_won_and_that_the_machine_was_busy(page):
    duels = [("won", 0.5), ("close", 1.02), ("lost", 1.5)]
    rows = [Row(case, ours, "s", 1.0, "rival: Uncoded(t=4)", 0.05) for case, ours in duels]
    publish(run_of(*rows, other_load=1.5, stolen=0.3), page.parent)
    text = page.read_text(encoding="utf-8")
    assert 'The uncoded rival wins "close" (within the spread); "lost".' in text
    assert "kept 1.5 cores busy" in text
    assert "withheld 30%" in text


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"quick": True}, "quick"), ({"failure": "wrong"}, "failed"), ({"name": "x"}, "no page")],
)
def test_what_cannot_be_published_leaves_the_page_alone(page, changes, reason):
    (problem,) = publish(run_of(Row("case", 1.0, "s"), **changes), page.parent)
    assert reason in problem
    assert page.read_text() == PAGE


def test_every_scenario_has_one_place_in_the_docs():
    lines = [line for path in (ROOT / "docs").glob("*.md") for line in path.read_text("utf-8").splitlines()]
    assert [name for name in catalogue.SCENARIOS if lines.count(f"<!-- {name} -->") != 1] == []
