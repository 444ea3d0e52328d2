"""Stored products that were killed halfway. Run in a release's checkout, it writes that release's archive.

    python -m tests.releases.unfinished tests/releases/RELEASE.zip

The operands' products are exact on any machine. The killed run adds ``MARK`` to every product of tiles, so a
block that is kept can be told from one that is made again.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

import gpucc
from gpucc.cli import main

MARK = 2.0**-12
KILLED = 9


class Case(NamedTuple):
    out: str
    command: bool = False  # or else a call in Python
    shape: tuple[int, int, int] = (64, 40, 48)
    dtype: str = "float64"
    memory_limit: int = 16_000
    accuracy: str = "componentwise"
    symmetric: bool = False
    own_folder: bool = True  # or else the store is like an object store, and the journal is an attribute


CASES = {
    "npy": Case("c.npy"),
    "zarr": Case("c.zarr"),
    "hdf5": Case("c.h5"),
    "attribute": Case("c.zarr", own_folder=False),
    "symmetric": Case("c.npy", shape=(64, 40, 64), symmetric=True),
    "complex": Case("c.npy", dtype="complex64"),
    "reproducible": Case("c.npy", shape=(640, 8, 9), memory_limit=150_000, accuracy="reproducible"),
    "command-npy": Case("c.npy", command=True),
    "command-zarr": Case("c.zarr", command=True),
    "command-hdf5": Case("c.h5", command=True),
    "command-dataset": Case("c.h5:results/c", command=True),
}


def operands(case):
    """Multiples of a quarter, and not all whole, since gpucc may round a product of whole numbers."""
    m, k, n = case.shape
    a, b = (np.arange(size) ** 2 % 13 / 4 - 1 for size in (m * k, k * n))
    if "complex" in case.dtype:
        a, b = a + 1j * a[::-1], b - 1j * b[::-1]
    a, b = a.reshape(m, k).astype(case.dtype), b.reshape(k, n).astype(case.dtype)
    return a, a.T if case.symmetric else b


def open_out(case, stack):
    """The output in the current folder."""
    path, _, dataset = case.out.partition(":")
    if path.endswith(".npy"):
        return np.load(path, mmap_mode="r+")
    if path.endswith(".h5"):
        return stack.enter_context(h5py.File(path, "r+"))[dataset or "product"]
    return zarr.open_array(path if case.own_folder else WrapperStore(LocalStore(path)), mode="r+")


def multiply(case):
    """The call that was killed, in the current folder. The same call resumes it."""
    a, b = operands(case)
    np.save("a.npy", a)
    np.save("b.npy", b)
    if case.command:
        flags = "--workers", "cpu", "--memory-limit", str(case.memory_limit), "--resume"
        try:
            main(["multiply", "a.npy", "b.npy", "-o", case.out, *flags])
        except SystemExit as stop:
            assert not stop.code
        return
    a = np.load("a.npy", mmap_mode="r")
    b = a.T if case.symmetric else np.load("b.npy", mmap_mode="r")
    settings = {"memory_limit": case.memory_limit, "accuracy": case.accuracy}
    with ExitStack() as stack, gpucc.Engine([gpucc.Worker("cpu")], **settings) as engine:
        engine.matmul(a, b, open_out(case, stack))


def journal():
    """The lines of the journal in the current folder."""
    if files := list(Path().glob("*.gpucc-journal")):
        return files[0].read_text().splitlines()
    return zarr.open_array("c.zarr", mode="r").attrs["gpucc_unfinished"].splitlines()


def create_out(case):
    shape = case.shape[0], case.shape[2]
    if case.out.endswith(".npy"):
        np.save(case.out, np.zeros(shape, case.dtype))
    elif case.out.endswith(".h5"):
        with h5py.File(case.out, "w") as file:
            file.create_dataset("product", shape, case.dtype, chunks=(8, 8))
    else:
        zarr.create_array(case.out, shape=shape, dtype=case.dtype, chunks=(8, 16))


class Doomed:
    """Stands for ``numpy.matmul``. It marks its products, and ends the process once two blocks are done."""

    def __init__(self):
        self._matmul = np.matmul

    def __getattr__(self, name):
        return getattr(self._matmul, name)

    def __call__(self, *arguments, **options):
        c = self._matmul(*arguments, **options)
        if c.ndim == 3 and c.size > 1:
            if len(journal()) > 2:
                os._exit(KILLED)
            c += MARK
        return c


def die_halfway(name):
    if not CASES[name].command:
        create_out(CASES[name])
    np.matmul = Doomed()
    multiply(CASES[name])


def write_archive(path):
    with tempfile.TemporaryDirectory() as root:
        for name in CASES:
            (folder := Path(root, name)).mkdir()
            program = (
                f"import os, {__spec__.name} as this; os.chdir({str(folder)!r}); this.die_halfway({name!r})"
            )
            assert subprocess.call([sys.executable, "-c", program]) == KILLED, name
            for operand in "a.npy", "b.npy":
                (folder / operand).unlink()
        shutil.make_archive(path.removesuffix(".zip"), "zip", root)


if __name__ == "__main__":
    write_archive(sys.argv[1])
