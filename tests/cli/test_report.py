"""``gpucc report``. Its steps are processes, so each run here has a software GPU of its own."""

import getpass
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest

from gpucc.cli.report_steps import anonymous
from tests.cli.running import run
from tests.kernels.tools import require
from tests.signals import ROOT
from tests.softgpu import build

MARK = "SOFTWARE GPU, NOT A TIMING OF HARDWARE"


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "card.zip"


@pytest.fixture
def start(archive, tmp_path):
    """Starts a report from the checkout, where neither Dask nor Matplotlib can be imported."""
    require(build.missing())
    for name in "dask", "distributed", "matplotlib":
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GPUCC_SOFTGPU")}
    environment |= {"PYTHONPATH": str(tmp_path), "API_TOKEN": "hunter2", "CUDA_MODULE_LOADING": "LAZY"}
    environment |= {"LOGNAME": "alice", "CUBLAS_LOGDEST_DBG": "/home/alice/secrets/cublas.log"}
    started = []

    def start(plant, *arguments):
        command = [sys.executable, "-m", "tests.softgpu", "--plant", plant, sys.executable, "-m", "gpucc"]
        command += ["report", "--quick", "--size", "32", "--output", archive, *arguments]
        started.append(
            subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.terminate()
        process.wait()


def contents(archive):
    with zipfile.ZipFile(archive) as files:
        assert files.namelist() == ["report.json", "report.html"]
        return json.loads(files.read("report.json")), files.read("report.html").decode()


def finish(process, archive):
    out = process.communicate()[0]
    assert out.splitlines()[-1].endswith(str(archive))
    return process.returncode, *contents(archive)


def test_an_illegal_address_spoils_only_its_own_step_and_the_archive_names_nobody(start, archive):
    process = start("illegal-address:gpu-sizes", "gpu-sizes", "gpu-kernels")
    code, report, page = finish(process, archive)
    spoilt, later = report["scenarios"]
    assert (code, spoilt["outcome"], len(spoilt["rows"]), later["outcome"]) == (1, "failed", 1, "done")
    assert "illegal" in spoilt["failure"].lower() and "…/gpucc/benchmark/gpu/" in spoilt["log"]
    assert "Traceback" in page

    assert report["version"] == 1 and report["machine"]["cuda"]["versions"]["CuPy"]
    assert re.fullmatch(r"[0-9a-f]{40}(-dirty)?", report["commit"] or "") or not (ROOT / ".git").exists()
    assert all(len(row["rounds"]) == len(row["peer_rounds"]) == 3 for row in spoilt["rows"] + later["rows"])

    assert report["software_gpu"] and later["title"].startswith(MARK)
    shown = re.findall(r'<svg.*?</svg>|<table class="figures">.*?</table>', page)
    assert len(shown) == 4 and all(MARK in part and "is better" in part for part in shown)
    assert not re.search(r"<script|<link|<img|https?:", page)

    text = json.dumps(report, ensure_ascii=False) + page
    assert report["machine"]["cuda"]["variables"]["CUDA_MODULE_LOADING"] == "LAZY"
    assert [word for word in ("hunter2", "alice", "secrets", str(ROOT), sys.prefix) if word in text] == []


def test_a_segmentation_fault_leaves_the_rows_before_it_and_the_stack(start, archive):
    code, report, _ = finish(start("segfault:gpu-sizes", "gpu-sizes"), archive)
    (step,) = report["scenarios"]
    assert (code, step["outcome"], len(step["rows"])) == (1, "crashed", 1)
    assert "Segmentation fault" in step["failure"] and "in segfault" in step["log"]


def test_rows_are_saved_as_they_end_and_ctrl_c_keeps_them(start, archive):
    process = start("hang:gpu-sizes", "gpu-sizes", "gpu-kernels")
    while not (archive.exists() and contents(archive)[0]["scenarios"][0]["rows"]):
        assert process.poll() is None
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    code, report, _ = finish(process, archive)
    hung, later = report["scenarios"]
    assert (code, hung["outcome"], len(hung["rows"]), later["outcome"]) == (130, "interrupted", 1, "not run")
    assert "in take_step" in hung["log"]


def test_a_step_that_hangs_is_ended_at_its_limit(start, archive):
    _, report, page = finish(start("hang:gpu-sizes", "gpu-sizes", "--minutes", "0.04"), archive)
    assert report["scenarios"][0]["outcome"] == "timed out" and "its time ran out" in page


def test_without_a_card_it_says_why_and_writes_nothing(capsys, archive, monkeypatch):
    monkeypatch.setattr("gpucc.devices.cuda.why_unavailable", lambda: "CuPy finds no NVIDIA driver")
    code, out, err = run(capsys, "report", "-o", archive)
    assert (code, out, archive.exists()) == (1, "", False) and "needs a GPU, and CuPy finds no NVIDIA" in err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--minutes 0", "--minutes 0 is out of range"),
        ("--minutes nan", "--minutes nan is out of range"),
        ("--size 3", "--size 3 is too small"),
        ("--device cpu", "'cpu' is not a GPU"),
        ("healthy", "no step is called 'healthy'"),
        ("-o page.html", "ends in .zip"),
        ("-o absent/card.zip", "absent does not exist"),
        ("-o old.zip", "old.zip exists"),
    ],
)
def test_bad_input_is_refused_and_no_file_is_touched(capsys, tmp_path, monkeypatch, arguments, named):
    monkeypatch.chdir(tmp_path)
    Path("old.zip").write_text("kept")
    code, out, err = run(capsys, "report", *arguments.split())
    assert (code, out) == (1, "") and named in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.zip": "kept"}


def test_a_card_that_is_not_there_is_refused(gpu, capsys, archive):
    code, _, err = run(capsys, "report", "--device", "cuda:99", "-o", archive)
    assert code == 1 and "cuda:99 does not exist" in err and not archive.exists()


@pytest.mark.parametrize(
    ("text", "left"),
    [
        (f'File "{ROOT}/gpucc/blas.py", line 3', 'File "…/gpucc/blas.py", line 3'),
        ("PATH=/srv/bob/bin:/opt/bob/lib", "PATH=…/bin:…/lib"),
        ("nvrtc -I/srv/bob/include", "nvrtc -I…/include"),
        (r"C:\Users\bob\cublas.dll", "…/cublas.dll"),
        (f"{getpass.getuser()}@{socket.gethostname()}", "…@…"),
        ("3 GB/s and 1/2 or a / b", "3 GB/s and 1/2 or a / b"),
    ],
)
def test_text_loses_folders_and_names(text, left):
    assert anonymous(text) == left


def test_the_notebook_is_valid_python_with_no_outputs():
    notebook = json.loads((ROOT / "docs" / "examples" / "report.ipynb").read_text("utf-8"))
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"] and compile("".join(cell["source"]), "cell", "exec")
