import json
import os
import re
import subprocess
import sys

import pytest

import gpucc
from gpucc.benchmark import catalogue
from gpucc.cli.options import parse_code, parse_redundancy, to_json
from gpucc.cli.progress import progress_bar
from tests.cli.running import run
from tests.signals import ROOT

COMMANDS = ["demo", "multiply", "check", "simulate", "bench", "doctor", "report"]


def test_version(capsys):
    assert run(capsys, "--version") == (0, f"gpucc {gpucc.__version__}\n", "")


def test_help_lists_every_command(capsys):
    code, out, _ = run(capsys, "-h")
    assert code == 0 and all(command in out for command in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_takes_json(capsys, command):
    code, out, _ = run(capsys, command, "--help")
    assert code == 0 and "--json" in re.sub(r"\x1b\[[\d;]*m", "", out)


@pytest.mark.parametrize("arguments", [["dmeo"], ["demo", "--fast"], ["bench", "--save"]])
def test_bad_syntax_exits_with_2(capsys, arguments):
    code, out, err = run(capsys, *arguments)
    assert (code, out) == (2, "") and err


@pytest.mark.parametrize(
    ("error", "text"), [(OSError("disk full"), "disk full"), (MemoryError(), "MemoryError")]
)
def test_an_expected_error_is_one_line(capsys, monkeypatch, error, text):
    def fail(*_):
        raise error

    monkeypatch.setattr(catalogue, "select", fail)
    assert run(capsys, "bench") == (1, "", f"gpucc: {text}\n")


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_exits_with_130_and_no_traceback_even_on_an_ascii_terminal():
    program = """
import runpy, select
from tests.signals import signalled
with signalled(lambda: select.select([0], [], [], 0)[0]):
    runpy.run_module("gpucc", run_name="__main__")
"""
    with subprocess.Popen(
        [sys.executable, "-c", program, "demo"],
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    ) as child:
        try:
            assert child.stdout.readline().startswith(b"Multiplying")
            _, err = child.communicate(timeout=120)  # which closes its input, and so presses Ctrl-C
        finally:
            child.kill()
    assert child.returncode == 130 and b"Traceback" not in err


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_goes_to_stderr_and_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress_bar("work", 2) as bar:
        bar.step("first half")
        bar.advance()
    out, err = capsys.readouterr()
    assert out == ""
    assert "work: first half" in err and "1/2" in err if terminal else err == ""


@pytest.mark.parametrize(
    ("text", "code"),
    [("auto", "auto"), ("PolyDot:2, 3", gpucc.PolyDot(2, 3)), ("systematic:2x8", gpucc.Systematic((2, 8)))],
)
def test_codes_are_parsed(text, code):
    assert parse_code(text) == code


@pytest.mark.parametrize("text", ["", "polydot:2", "matdot:2,2", "reed:3", "uncoded:-1"])
def test_a_bad_code_or_redundancy_is_named(text):
    for parse in parse_code, parse_redundancy:
        with pytest.raises(gpucc.SettingError, match=re.escape(repr(text))):
            parse(text)


def test_json_is_strict_and_has_a_version():
    assert json.loads(to_json({"x": (float("nan"), {"y": float("inf")})})) == {
        "version": 1,
        "x": [None, {"y": None}],
    }
