"""The advice on installing goes by the CuPy that is there, and never adds a second one."""

import json
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from types import ModuleType

import pytest
from typer.testing import CliRunner

import gpucc
from gpucc.cli.app import app
from gpucc.devices import cuda
from gpucc.devices.cuda import advice, selfcheck


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Has the process see these distributions, and no others of CuPy's."""
    distributions = metadata.distributions

    def install(*names):
        for index, name in enumerate([*names, "cupy-xarray", None]):  # None: a folder that pip left behind
            (folder := tmp_path / f"package{index}-1.0.dist-info").mkdir()
            if name:
                (folder / "METADATA").write_text(f"Name: {name}\nVersion: 1.0\n")
        monkeypatch.setattr(metadata, "distributions", lambda: distributions(path=[str(tmp_path)]))

    yield install
    cuda.reset()


def refusal():
    with pytest.raises(gpucc.DeviceError) as raised:
        gpucc.Worker("cuda:0")
    return str(raised.value)


def faults():
    return json.loads(CliRunner().invoke(app, ["doctor", "--json"]).stdout)["faults"]


@pytest.mark.parametrize("damaged", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        [],
        ["cupy-cuda11x"],
        ["cupy-cuda12x"],
        ["cupy_cuda13x"],
        ["cupy-rocm-7-0"],
        ["cupy-cuda12x", "cupy-cuda13x"],
        ["cupy", "cupy-cuda12x"],
    ],
    ids=str,
)
def test_following_the_advice_leaves_one_cupy(install, names, damaged):
    install(*names)
    for way in advice.remedy(damaged=damaged).split("; or "):
        removal = re.search(r"pip uninstall ((?:cupy[\w-]* ?)+)", way)
        left = {name.replace("_", "-") for name in names} - set(removal[1].split() if removal else [])
        extras = re.findall(r"\[(cuda\d+)\]", way)
        assert extras and not (damaged and left)
        assert all(left <= {f"cupy-{extra}x"} for extra in extras)


def test_a_cupy_from_conda_gets_no_wheel_over_it(install):
    install("cupy")
    assert "conda" in advice.remedy() and "pip install" not in advice.remedy()


def test_one_build_in_two_folders_is_not_two_builds(install):
    install("cupy-cuda12x", "cupy_cuda12x")
    assert "uninstall" not in advice.remedy()


@pytest.mark.parametrize("version", ["9.6.0", "13.6.0", "14.0.0rc1", "14.0.0"])
def test_too_old_a_cupy_is_named_with_the_version_needed(softgpu, install, monkeypatch, version):
    import cupy

    install("cupy-cuda12x")
    monkeypatch.setattr(cupy, "__version__", version)
    text = refusal()
    assert all(part in text for part in (f"CuPy {version} is too old", "14.0.1", '".[cuda12]"'))
    assert "cuda13" not in text
    with pytest.raises(gpucc.DeviceError, match="too old"):
        gpucc.matmul(cupy.empty((2, 2)), cupy.empty((2, 2)))
    assert gpucc.Worker().device == "cpu"
    assert "too old" in faults()[0]


@pytest.mark.parametrize("version", ["14.0.1", "14.10.0", "15.0.0a1"])
def test_a_recent_cupy_is_taken(softgpu, monkeypatch, version):
    monkeypatch.setattr("cupy.__version__", version)
    assert cuda.why_unavailable() == ""


def test_the_extras_ask_for_the_version_that_is_checked():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    bounds = re.findall(r"cupy-cuda[^>]*>=([\d.]+)", str(project["optional-dependencies"]))
    assert set(bounds) == {advice.OLDEST_CUPY}


def test_missing_libraries_are_to_come_with_the_build_that_is_there(softgpu, install, monkeypatch):
    def without_nvrtc(*arguments):
        raise OSError("libnvrtc.so.12: cannot open shared object file")

    install("cupy-cuda12x")
    monkeypatch.setattr(selfcheck, "_errors", without_nvrtc)
    text = refusal()
    assert '".[cuda12]"' in text and "cuda13" not in text


def test_two_builds_are_named_when_cuda_does_not_start(softgpu, install):
    install("cupy-cuda12x", "cupy-cuda13x")
    softgpu.driver_version = 11080
    assert "pip uninstall cupy-cuda12x cupy-cuda13x" in refusal()


@pytest.mark.parametrize("left", [None, ModuleType("cupy")], ids=["nothing", "a folder"])
def test_a_build_that_lost_its_files_to_anothers_removal_is_to_be_reinstalled(softgpu, install, left):
    install("cupy-cuda12x")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", left)
        assert 'pip uninstall cupy-cuda12x, and then pip install ".[cuda12]"' in refusal()
        assert "failed to load" in faults()[0]
