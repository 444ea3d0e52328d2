import gzip
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from gpucc.errors import CapacityError
from gpucc.files import FileError, read

SHARED = sorted((Path(__file__).parents[3] / "shared" / "matrices").glob("*.mtx"))
REAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = REAL.replace("general", "symmetric")


@pytest.fixture
def load(load):
    return partial(load, name="matrix.mtx")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("dtype", [np.int64, np.float64, np.complex128])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_kind_that_scipy_writes_is_read(tmp_path, sparse, dtype, symmetry):
    real, imaginary = 10 * np.random.default_rng(0).standard_normal((2, 5, 5))
    x = (real + 1j * imaginary if dtype is np.complex128 else real).astype(dtype)
    matrix = {"general": x[:3], "symmetric": x + x.T, "skew-symmetric": x - x.T, "hermitian": x + x.conj().T}[
        symmetry
    ]
    scipy.io.mmwrite(
        tmp_path / "m.mtx", scipy.sparse.coo_array(matrix) if sparse else matrix, symmetry=symmetry
    )
    np.testing.assert_array_equal(read(tmp_path / "m.mtx").array, matrix, strict=True)


@pytest.mark.parametrize("path", SHARED, ids=lambda path: path.stem)
def test_real_matrices_agree_with_scipy(path):
    assert np.array_equal(read(path).array, scipy.io.mmread(path, spmatrix=False).toarray())


def test_a_pattern_is_ones(load):
    matrix = load(SYMMETRIC.replace("real", "pattern") + "2 2 2\n1 1\n2 1\n").array
    np.testing.assert_array_equal(matrix, np.array([[1, 1], [1, 0]]), strict=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_gzip_other_encodings_and_fortran_exponents_are_read(load, encoding):
    text = REAL + "% é\r\n\r\n1 2 2\r\n1 1 1.5D+03\r\n\r\n1 2 -inf"
    assert load(gzip.compress(text.encode(encoding))).array.tolist() == [[1500, -np.inf]]


@pytest.mark.parametrize("name", ["matrix.mtx", "matrix.txt"])
@pytest.mark.parametrize(
    ("banner", "mirrored"),
    [
        ("%%MatrixMarket matrix coordinate float general", 0),
        ("%MatrixMarket MATRIX Coordinate Double Unsymmetric", 0),
        ("%% Matrix Market matrix sparse real symmetric", 2.5),
        ("% saved by hand\n\n%%MatrixMarket matrix coordinate general real", 0),
        ("%%MatrixMarket coordinate real skew_symmetric", -2.5),
        ("%%MatrixMarket matrix coordinate real skew symmetric", -2.5),
        ("%%MatrixMarket matrix coordinate real", 0),
    ],
)
def test_looser_banners_are_read(load, name, banner, mirrored):
    contents = load(f"{banner}\n2 2 1\n2 1 2.5\n", name=name)
    assert contents.array.tolist() == [[0, mirrored], [2.5, 0]]
    assert any("no symmetry" in note for note in contents.notes) == banner.endswith("coordinate real")


@pytest.mark.parametrize("rest", ["coordinate int general\n3 1\n2 7\n", "array int general\n3\n0\n7\n0\n"])
def test_a_vector_is_a_column(load, rest):
    assert load(f"%%MatrixMarket vector {rest}").array.tolist() == [[0], [7], [0]]


def test_repeated_entries_are_added_and_reported(load):
    contents = load(REAL + "1 1 2\n1 1 1.5\n1 1 2\n")
    assert contents.array.tolist() == [[3.5]]
    assert "added up" in contents.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 2 1\n1 1 1\n", "line 1: .* is not a banner"),
        (REAL.replace("general", "triangular") + "1 1 0\n", "is not a banner"),
        (REAL.replace("general", "general symmetric") + "1 1 0\n", "is not a banner"),
        (REAL + "2 2 1\n1 1 (5)\n", "line 3: '.5.' is not"),
        (REAL, "ends before"),
        (REAL + "2 -2 1\n", "line 2: .* rows, columns and entries"),
        (REAL + "2 2 2\n1 1 1\n", "announces 2 entries, and 1 follow"),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "line 4 is beyond"),
        (REAL + "2 2 1\n1 1 1,500\n", "line 3: '1,500'"),
        (REAL + "2 2 1\n1 1 1e999\n", "line 3: '1e999'"),
        (REAL + "2 2 1\n1 1 1 7\n", "line 3 has 4 fields"),
        (REAL + "2 2 1\n%\n0 1 1\n", "line 4: .* outside"),
        (REAL + "2 2 1\n1 3 1\n", "line 3: .* outside"),
        (REAL.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "line 3: '1.5' is not an integer"),
        (REAL.replace("real", "integer") + "2 2 1\n1 1 1_0\n", "line 3: '1_0' is not an integer"),
        (REAL.replace("real", "integer") + f"2 2 1\n1 1 {2**70}\n", "line 3: .* is not an integer"),
        (REAL + "2 2 1\n1.5 1 1\n", "line 3: '1.5' is not an integer"),
        (SYMMETRIC + "2 3 0\n", "must be square"),
        (SYMMETRIC + "2 2 2\n2 1 5\n1 2 5\n", "line 4: .* mirror image"),
        (REAL.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n", "line 3: .* diagonal"),
        (gzip.compress((REAL + "1 1 1\n1 1 1\n").encode())[:-6], "compressed data is damaged"),
    ],
)
def test_a_faulty_file_is_refused_by_line(load, text, message):
    with pytest.raises(FileError, match=message):
        load(text)


@pytest.mark.parametrize("sizes", ["100000000 100000000 1", "2 2 10000000000000000"])
def test_an_absurd_size_is_refused(load, sizes):
    with pytest.raises(CapacityError, match="claims"):
        load(f"{REAL}{sizes}\n1 1 1\n")
