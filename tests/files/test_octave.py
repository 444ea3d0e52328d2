import numpy as np
import pytest

from gpucc.errors import CapacityError
from gpucc.files import FileError


def variable(kind, body, name="x", **keys):
    lines = [f"# {key}: {value}" for key, value in {"name": name, "type": kind, **keys}.items()]
    return "\n".join([*lines, body]) + "\n\n\n"


MATRIX = variable("matrix", " 1 2.5\n 3 4", "A", rows=2, columns=2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MATRIX, [[1, 2.5], [3, 4]]),
        (variable("global matrix", " 2019 2020\n 1 NA", rows=2, columns=2), [[2019, 2020], [1, np.nan]]),
        (variable("complex matrix", " (1,2) (3,-Inf)", rows=1, columns=2), [[1 + 2j, complex(3, -np.inf)]]),
        (variable("int32 matrix", " 2 3\n 1\n 4\n 2\n 5\n 3\n 6", ndims=2), [[1, 2, 3], [4, 5, 6]]),
        (variable("uint64 matrix", f" 1 2\n 1\n {2**64 - 1}", ndims=2), np.array([[1, 2**64 - 1]], "u8")),
        (variable("matrix", " 2 1 2\n 1\n 2\n 3\n 4", ndims=3), [[[1, 3]], [[2, 4]]]),
        (variable("sparse matrix", "2 1 2.5\n1 3 4", nnz=2, rows=2, columns=3), [[0, 0, 4], [2.5, 0, 0]]),
        (variable("sparse complex matrix", "1 2 (0,1)", nnz=1, rows=1, columns=2), [[0, 1j]]),
        (variable("sparse matrix", "", nnz=0, rows=1, columns=2), [[0, 0]]),
        (variable("diagonal matrix", "1\n2", rows=2, columns=3), [[1, 0, 0], [0, 2, 0]]),
        (variable("permutation matrix", "2\n3\n1", size=3, orient="c"), np.eye(3, dtype=int)[:, [1, 2, 0]]),
        (variable("permutation matrix", "2\n3\n1", size=3, orient="r"), np.eye(3, dtype=int)[[1, 2, 0]]),
        (variable("double_range", "# base, limit, increment\n10 0 -3"), [[10, 7, 4, 1]]),
        (variable("scalar", "2.5"), [[2.5]]),
    ],
)
@pytest.mark.parametrize("top", ["", "# Created by Octave 9.2.0, Mon Jan 06 10:00:00 2025 UTC <a@b>\n"])
def test_each_type_is_read_as_octave_loads_it(load, top, text, expected):
    np.testing.assert_array_equal(load(top + text, name="saved.mat").array, np.array(expected), strict=True)


def test_one_of_several_variables_is_chosen_by_name(load):
    text = (
        variable("scalar struct", " 1 1\n# length: 2", "s", ndims=2)
        + variable("cell", "", "c", rows=1, columns=1)
        + variable("scalar", "7", "<cell-element>")
        + variable("scalar", "8", "A")
        + variable("string", "# length: 2\nhi", "t", elements=1)
        + MATRIX
    )
    assert load(text).array.tolist() == [[1, 2.5], [3, 4]]
    text += variable("matrix", " 5 6", "B", rows=1, columns=2)
    assert load(text, ":B").array.tolist() == [[5, 6]]
    with pytest.raises(FileError, match=r"holds 2 arrays; add :NAME .* A, B$"):
        load(text)
    with pytest.raises(FileError, match="'s' is of type 'scalar struct'"):
        load(text, ":s")


def test_a_table_option_still_reads_it_as_a_table(load):
    assert load(MATRIX, ":skip=5").array.tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX.replace(" 3 4", ""), "Octave's matrix 'A' .* calls for 4 numbers, and 2 follow"),
        (MATRIX.replace("2.5", "2,5"), "line 5: '2,5' is not a number"),
        (MATRIX.replace("rows: 2", "rows: -2"), "lacks a valid '# rows:'"),
        (variable("sparse matrix", "0 1 2.5", nnz=1, rows=2, columns=2), "outside its 2 × 2"),
        (variable("double_range", "0 1 0.1"), "only ranges of whole numbers"),
        (b"Octave-1-L\0\1", "Octave's binary format; save it with -v7"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(load, text, message):
    with pytest.raises(FileError, match=message):
        load(text)


def test_an_absurd_size_is_refused(load):
    with pytest.raises(CapacityError, match="claims"):
        load(variable("sparse matrix", "", nnz=0, rows=10**9, columns=10**9))
