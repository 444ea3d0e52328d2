import subprocess
import sys

import gpucc


def test_importing_loads_nothing_heavy_and_starts_no_thread():
    program = """
import sys, threading, gpucc
heavy = {"cupy", "dask", "distributed", "matplotlib", "numba", "torch"}
print(sorted(heavy & set(sys.modules)), threading.active_count())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[] 1\n"


def test_the_public_names_exist_and_are_documented():
    assert all(getattr(gpucc, name).__doc__ for name in gpucc.__all__)
