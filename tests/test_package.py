import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from packaging.requirements import Requirement

import gpucc
from gpucc.devices.cuda import program

ROOT = Path(__file__).parents[1]


def test_importing_loads_nothing_heavy_and_starts_no_thread():
    script = """
import sys, threading, gpucc
heavy = {"cupy", "dask", "distributed", "matplotlib", "numba", "opt_einsum", "pandas", "scipy", "torch"}
print(sorted(heavy & set(sys.modules)), threading.active_count())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[] 1\n"


def test_the_public_names_exist_and_are_documented():
    assert all(getattr(gpucc, name).__doc__ for name in gpucc.__all__)


def test_the_wheel_runs_outside_the_checkout_and_holds_the_kernels(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {"gpucc"}
        wheel.extractall(tmp_path / "site")
    script = """
import gpucc, numpy as np
from gpucc.devices.cuda import program
with gpucc.Engine([gpucc.Worker("cpu")], code=gpucc.Uncoded(2)) as engine:
    c = engine.matmul(np.ones((4, 4)), np.ones((4, 4)))
print(gpucc.__file__, len(program.source()), c.sum(), sep="\\n")
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert output.splitlines() == [
        str(tmp_path / "site/gpucc/__init__.py"),
        str(len(program.source())),
        "64.0",
    ]


def test_installing_on_colab_replaces_nothing():
    """Its image of August 2026, from the repository googlecolab/backend-info."""
    there = """cupy-cuda12x==14.0.1 dask==2026.1.1 h5py==3.16.0 matplotlib==3.10.0 ml_dtypes==0.6.0
        numba==0.61.2 numpy==2.1.3 opt_einsum==3.4.0 psutil==5.9.5 rich==13.9.4 scipy==1.16.3
        threadpoolctl==3.6.0 torch==2.11.0+cu128 typer==0.27.1"""
    versions = dict(pin.split("==") for pin in there.split())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [project["optional-dependencies"][x] for x in ("cuda12", "dask", "hdf5", "plots", "torch")]
    for requirements in project["dependencies"], *extras:
        for wanted in map(Requirement, requirements):
            assert versions[wanted.name] in wanted.specifier, wanted
