import doctest
import re
import runpy
from pathlib import Path

import pytest

import gpucc

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
NEED_A_GPU_OR_A_CLUSTER = re.compile(r"cupy|cuda|distributed")
PATH = re.compile(r"(\.ci|[a-z_]+)/[\w./-]*|\w+\.(py|md|cuh?)")
NOT_IN_A_CHECKOUT = {"build/softgpu/", "my_script.py"}
EXAMPLES = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    if not NEED_A_GPU_OR_A_CLUSTER.search(code)
}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run python docs/make_api.py"


def test_the_examples_in_the_docstrings_give_what_they_say():
    outcome = doctest.testfile(
        str(ROOT / "docs" / "api.md"), module_relative=False, globs=dict(vars(gpucc)), encoding="utf-8",
        parser=WithoutFences(),
    )  # fmt: skip
    assert outcome.attempted and not outcome.failed


class WithoutFences(doctest.DocTestParser):
    def parse(self, string, name):
        return super().parse(string.replace("```\n", "\n"), name)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_manuals_examples_run_without_an_error(name):
    if "import torch" in EXAMPLES[name]:
        pytest.importorskip("torch")
    exec(EXAMPLES[name], {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def paths_in(page):
    """What looks like a path of the project, in backticks or in a shell command."""
    text = page.read_text("utf-8")
    commands = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    spans = re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    words = " ".join(commands + spans).split()
    return {word for word in words if PATH.fullmatch(word) and word not in NOT_IN_A_CHECKOUT}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_in_backticks_exists(page):
    bases = ROOT, ROOT / "gpucc", page.parent
    assert [path for path in paths_in(page) if not any((base / path).exists() for base in bases)] == []


def test_the_papers_results_are_where_its_page_says():
    text = (ROOT / "docs" / "paper.md").read_text("utf-8")
    places = re.findall(r"`([\w/]+\.py)`: (.*) \|", text)
    assert places
    for path, names in places:
        source = (ROOT / "gpucc" / path).read_text("utf-8")
        for name in re.findall(r"(\w+)`", names):
            assert f"def {name}(" in source, f"{path}: {name}"
