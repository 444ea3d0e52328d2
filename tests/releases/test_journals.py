"""A stored product that a release left unfinished is resumed, and its finished blocks are not made again."""

import json
from contextlib import ExitStack
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

import gpucc
from tests.releases.unfinished import CASES, MARK, journal, multiply, open_out, operands

ARCHIVES = sorted(Path(__file__).parent.glob("*.zip"))
pytestmark = pytest.mark.parametrize("archive", ARCHIVES, ids=[path.stem for path in ARCHIVES])


@pytest.fixture
def case(archive, name, tmp_path, monkeypatch):
    """Its files are in the current folder."""
    with ZipFile(archive) as files:
        files.extractall(tmp_path, [path for path in files.namelist() if path.startswith(f"{name}/")])
    monkeypatch.chdir(tmp_path / name)
    return CASES[name]


def finished_entries(case):
    finished = np.zeros((case.shape[0], case.shape[2]), bool)
    for line in journal()[1:]:
        rows, columns = json.loads(line)[0]
        finished[slice(*rows), slice(*columns)] = True
    return finished | finished.T if case.symmetric else finished


@pytest.mark.parametrize("name", CASES)
def test_it_is_finished_from_where_it_stopped(case):
    finished = finished_entries(case)
    assert finished.any() and not finished.all()
    multiply(case)
    with ExitStack() as stack:
        out = open_out(case, stack)
        marks = (out[...] - np.matmul(*operands(case))) / MARK
        assert not dict(getattr(out, "attrs", {}))
    assert not marks[~finished].any()
    assert np.isin(marks[finished], range(1, case.shape[1] + 1)).all()  # one for each cut of the sums
    assert {path.name for path in Path().iterdir()} == {"a.npy", "b.npy", case.out.partition(":")[0]}


@pytest.mark.parametrize("name", ["npy", "zarr", "hdf5", "attribute"])
def test_until_then_it_is_refused_as_an_operand(case):
    with ExitStack() as stack, pytest.raises(gpucc.GpuccError, match="has not finished"):
        gpucc.matmul(np.ones(case.shape[0]), open_out(case, stack))
