import json

import pytest

from gpucc import AccuracyError
from gpucc.benchmark import Row, at_most, catalogue, machine, timeline
from tests.cli.running import run


def good(settings):
    """A scenario that works"""
    yield Row("near", 1.05, "s", 1.0, "peer", 0.01, 1e-15, settings.target(at_most(1.1)))
    yield Row("far", 2.0, "s", 1.0, "peer", None, 0.0, settings.target(at_most(1.1)))


def wrong(settings):
    yield Row("before", 1.0, "s")
    raise AccuracyError("a product came back wrong")


def interrupted(settings):
    raise KeyboardInterrupt


@pytest.fixture(autouse=True)
def scenarios(monkeypatch, tmp_path):
    for scenario in good, wrong, interrupted:
        monkeypatch.setitem(catalogue.SCENARIOS, scenario.__name__, scenario)
    monkeypatch.setattr(machine, "other_load", lambda: 1.5)
    monkeypatch.setattr(timeline, "N", 32)
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.chdir(tmp_path)


def test_the_table_shows_hardware_ratios_verdicts_and_a_busy_machine(capsys):
    code, out, _ = run(capsys, "bench", "good")
    assert code == 0
    for text in "cores", "A scenario that works", "1.05", "≤ 1.10 ✓", "≤ 1.10 ✗", "1 of 2", "1.5 cores busy":
        assert text in out


def test_a_real_scenario_prints_and_saves_the_same_json(capsys, tmp_path):
    code, out, _ = run(capsys, "bench", "overhead", "--quick", "--json", "--save", "run.json")
    document = json.loads(out)
    assert code == 0 and document == json.loads((tmp_path / "run.json").read_text())
    assert (document["version"], document["quick"]) == (1, True) and document["machine"]["cores"] >= 1
    (scenario,) = document["scenarios"]
    assert [(row["unit"], row["met"]) for row in scenario["rows"]] == [("µs", None)] * 2


def test_a_wrong_answer_fails_the_run_and_spares_the_other_scenarios(capsys):
    code, out, err = run(capsys, "bench", "wrong", "good", "--json")
    assert (code, err) == (1, "gpucc: wrong failed: a product came back wrong\n")
    outcomes = [(scenario["failure"], len(scenario["rows"])) for scenario in json.loads(out)["scenarios"]]
    assert outcomes == [("a product came back wrong", 1), (None, 2)]


def test_ctrl_c_keeps_the_scenarios_that_finished(capsys, tmp_path):
    assert run(capsys, "bench", "good", "interrupted", "--save", "run.json").code == 130
    assert [s["name"] for s in json.loads((tmp_path / "run.json").read_text())["scenarios"]] == ["good"]


def test_plots_and_a_trace_are_written(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    assert run(capsys, "bench", "good", "--plots", "new/folder", "--trace", "trace.json").code == 0
    for name in "good.png", "timeline.png":
        assert (tmp_path / "new" / "folder" / name).read_bytes().startswith(b"\x89PNG")
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert sum(event["ph"] == "X" for event in events) >= timeline.JOBS * timeline.CODE.threshold


def test_list_gives_every_scenario_and_its_title(capsys):
    lines = run(capsys, "bench", "--list").out.splitlines()
    assert [line.split()[0] for line in lines] == list(catalogue.SCENARIOS)
    assert any(line.endswith("A scenario that works") for line in lines)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["helthy"], "'helthy'"),
        (["--save", "missing/run.json"], "missing"),
        (["--trace", "."], "not a regular file"),
        (["--save", "file", "--trace", "file"], "both name file"),
        (["--plots", "file"], "takes a folder"),
        (["--cluster", "lcoal"], "cluster"),
    ],
)
def test_bad_values_are_refused_before_anything_runs(capsys, tmp_path, arguments, named):
    (tmp_path / "file").write_text("kept")
    code, out, err = run(capsys, "bench", "interrupted", *arguments)
    assert (code, out) == (1, "") and named in err
    assert (tmp_path / "file").read_text() == "kept"


def test_plots_without_matplotlib_name_the_extra(capsys, monkeypatch):
    monkeypatch.setattr("gpucc.cli.bench.find_spec", lambda name: None)
    code, _, err = run(capsys, "bench", "interrupted", "--plots", "folder")
    assert code == 1 and ".[plots]" in err
