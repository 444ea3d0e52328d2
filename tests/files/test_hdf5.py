import gzip
import sys

import numpy as np
import pytest

from gpucc.errors import CapacityError
from gpucc.files import FileError, read

h5py = pytest.importorskip("h5py")

MATRIX = np.array([[1.5, 0, 3], [0, 5, -6]])
PAIRS = np.rec.fromarrays([MATRIX, 2 * MATRIX], names="real,imag")
BY_COLUMNS = [1.5, 5, 3, -6], [0, 1, 0, 1], [0, 1, 2, 4]  # entries, their rows, and where each column starts


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.h5"


@pytest.mark.parametrize("array", [MATRIX, MATRIX.astype(">f4"), MATRIX * 1j, MATRIX > 0, MATRIX[None]])
def test_the_only_numeric_dataset_needs_no_name(path, load, array):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/x", data=array, compression="gzip")
        file["title"], file["group/loop"] = "text", file["group"]
    np.testing.assert_array_equal(read(path).array, array, strict=True)
    np.testing.assert_array_equal(load(gzip.compress(path.read_bytes())).array, array, strict=True)


def test_one_of_several_is_chosen_by_name(path):
    with h5py.File(path, "w") as file:
        file["a"], file["layer/w"] = np.eye(2), MATRIX
    for name in "layer/w", "/layer/w":
        assert read(f"{path}:{name}").array.tolist() == MATRIX.tolist()
    with pytest.raises(FileError, match=r"holds 2 arrays; add :NAME .* a, layer/w$"):
        read(path)


def test_matlab_matrices_are_transposed_back(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["full"], file["complex"], file["text"] = MATRIX.T, PAIRS.T, np.array([[104], [105]], "u2")
        file["empty"], file["#refs#/a"] = np.array([0, 3], "u8"), MATRIX
        file["sparse/data"], file["sparse/ir"], file["sparse/jc"] = BY_COLUMNS
        file["sparse"].attrs["MATLAB_sparse"], file["empty"].attrs["MATLAB_empty"] = 2, 1
        for name in "full", "complex", "sparse", "empty", "text":
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "text" else "double")
    expected = {"full": MATRIX, "sparse": MATRIX, "complex": MATRIX * (1 + 2j), "empty": MATRIX[:0]}
    for name, matrix in expected.items():
        np.testing.assert_array_equal(read(f"{path}:{name}").array, matrix, strict=True)
    with pytest.raises(FileError, match=r"one of complex, empty, full, sparse$"):
        read(path)


def test_octave_matrices_are_transposed_back(path):
    with h5py.File(path, "w") as file:
        file["A/type"], file["A/value"] = np.bytes_("matrix"), MATRIX.T
        file["S/type"], file["S/value/nr"], file["S/value/nc"] = np.bytes_("sparse matrix"), 2, 3
        file["S/value/data"], file["S/value/ridx"], file["S/value/cidx"] = BY_COLUMNS
        for name in "AS":
            file[name].attrs["OCTAVE_NEW_FORMAT"] = 1
    for name in "AS":
        assert read(f"{path}:{name}").array.tolist() == MATRIX.tolist()


def test_what_would_be_misread_is_refused(path):
    with h5py.File(path, "w") as file:
        file["packed"], file["frame/block0_values"] = MATRIX.astype("i2"), MATRIX
        file["packed"].attrs["scale_factor"], file["frame"].attrs["pandas_type"] = 0.1, "frame"
        layout = h5py.VirtualLayout((2, 3), "f8")
        layout[:] = h5py.VirtualSource("absent.h5", "x", (2, 3))
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("huge", (10**8, 10**8), "f8", chunks=(8, 8))
    for name, message in ("packed", "scale_factor"), ("frame", "pandas table"), ("virtual", "in other files"):
        with pytest.raises(FileError, match=message):
            read(f"{path}:{name}")
    with pytest.raises(CapacityError, match="claims"):
        read(f"{path}:huge")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(FileError, match="not a readable HDF5 file"):
        read(path)


def test_without_h5py_the_message_names_the_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FileError, match=r'needs h5py: pip install ".\[hdf5\]"'):
        load(b"\x89HDF\r\n\x1a\n" + bytes(100))
