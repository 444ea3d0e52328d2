import re
import runpy
from pathlib import Path

import pytest

from gpucc.benchmark import Row, catalogue
from gpucc.benchmark.machine import describe_machine, machine_line

ROOT = Path(__file__).parents[2]
ELSEWHERE = "comes from another machine"

publish = runpy.run_path(str(ROOT / "bench" / "publish.py"))["publish"]


def machine(cpu, **changes):
    return describe_machine() | {"cpu": cpu, "software_gpu": False, **changes}


def run_of(*rows, cpu="First", quick=False, software_gpu=False, **changes):
    scenario = {"name": "one", "seconds": 3.0, "other_load": 0.0, "failure": None}
    scenario |= {"rows": [row.to_json() for row in rows or [Row("new case", 1.0, "s")]], **changes}
    described = machine(cpu, software_gpu=software_gpu)
    return {"version": 1, "quick": quick, "machine": described, "scenarios": [scenario]}


def sections(page):
    return dict(re.findall(r"<!-- ([\w-]+) -->\n(.*?)<!-- end -->", page.read_text("utf-8"), re.DOTALL))


@pytest.fixture
def page(tmp_path):
    texts = {
        "machine": f"{machine_line(machine('First'))}.",
        "one": "| old one |",
        "two": "| old two |\n\nOther processes kept 0.7 cores busy.",
        "three": "Never run.",
    }
    parts = [f"prose\n\n<!-- {name} -->\n\n{text}\n\n<!-- end -->\n" for name, text in texts.items()]
    (tmp_path / "page.md").write_text("\n".join(parts), "utf-8")
    return tmp_path / "page.md"


def test_only_the_measured_section_changes_and_publishing_twice_changes_no_more(page):
    before, after = page.read_text("utf-8").split("| old one |")
    assert publish(run_of(), page) == []
    text = page.read_text("utf-8")
    assert "old one" not in text and "| new case |" in text
    assert text.startswith(before) and text.endswith(after) and text.count("First") == 1
    publish(run_of(), page)
    assert page.read_text("utf-8") == text


def test_the_page_says_where_the_rival_won_and_that_the_machine_was_busy(page):
    duels = [("won", 0.5), ("close", 1.02), ("lost", 1.5)]
    rows = [Row(case, ours, "s", 1.0, "rival: Uncoded(t=4)", 0.05) for case, ours in duels]
    publish(run_of(*rows, other_load=1.5, stolen=0.3), page)
    text = sections(page)["one"]
    assert 'The uncoded rival wins "close" (within the spread); "lost".' in text
    assert "kept 1.5 cores busy" in text
    assert "withheld 30%" in text


def test_a_table_names_its_own_machine_however_often_the_pages_changes(page):
    for cpu in "Second", "Third":
        publish(run_of(cpu=cpu), page)
        now = sections(page)
        assert cpu in now["machine"] and ELSEWHERE not in now["one"] + now["three"] + now["machine"]
        assert now["two"].count(ELSEWHERE) == 1 and "First" in now["two"] and "0.7 cores" in now["two"]


def test_the_mark_goes_when_the_table_is_measured_on_the_pages_machine(page):
    publish(run_of(cpu="Second"), page)
    publish(run_of(cpu="Second", name="two"), page)
    assert ELSEWHERE not in page.read_text("utf-8")


def test_the_mark_goes_when_the_page_returns_to_the_tables_machine(page):
    before = sections(page)["two"]
    publish(run_of(cpu="Second"), page)
    publish(run_of(cpu="First", name="three"), page)
    assert sections(page)["two"] == before and "Second" in sections(page)["one"]


def test_the_table_of_a_scenario_that_failed_keeps_its_old_machine(page):
    run = run_of(cpu="Second")
    run["scenarios"] += run_of(name="two", failure="wrong")["scenarios"]
    assert len(publish(run, page)) == 1
    assert "old two" in sections(page)["two"] and "First" in sections(page)["two"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"quick": True}, "quick"),
        ({"software_gpu": True}, "software GPU"),
        ({"failure": "wrong"}, "failed"),
        ({"name": "x"}, "<!-- x -->"),
    ],
)
def test_what_cannot_be_published_leaves_the_page_alone(page, changes, reason):
    before = page.read_text("utf-8")
    (problem,) = publish(run_of(cpu="Second", **changes), page)
    assert reason in problem
    assert page.read_text("utf-8") == before


def test_a_page_that_states_no_machine_is_refused(page):
    page.write_text(text := "<!-- one -->\n| old one |\n<!-- end -->\n", "utf-8")
    (problem,) = publish(run_of(), page)
    assert "states no machine" in problem and page.read_text("utf-8") == text


def test_the_machine_and_every_scenario_have_one_place_in_the_docs_and_it_is_the_page_of_benchmarks():
    places = [
        (name, path.name)
        for path in (ROOT / "docs").glob("*.md")
        for name in re.findall(r"^<!-- ([\w-]+) -->$", path.read_text("utf-8"), re.MULTILINE)
    ]
    assert {file for _, file in places} == {"benchmarks.md"}
    names = [name for name, _ in places]
    assert [name for name in ["machine", *catalogue.SCENARIOS] if names.count(name) != 1] == []
