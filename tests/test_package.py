import os
import subprocess
import sys
import zipfile
from pathlib import Path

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
