import io
import struct
import zlib
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse

from gpucc.errors import CapacityError
from gpucc.files import FileError

MATRIX = np.array([[1.5, 0, 3], [0, 5, -6]])
CLASS, FIRST_PART = 144, 176  # where they lie in a file of one matrix with a short name


def saved(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return bytearray(stream.getvalue())


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX * (1 + 2j)])
def test_every_version_is_read(load, options, form, matrix):
    contents = load(saved({"first": np.eye(2), "x": form(matrix)}, **options), ":x", "m.mat")
    np.testing.assert_array_equal(contents.array, matrix, strict=True)


@pytest.mark.parametrize("array", [MATRIX.astype("f4"), MATRIX.astype("i2"), MATRIX[None], MATRIX[:0]])
def test_class_and_shape_are_kept(load, array):
    np.testing.assert_array_equal(load(saved({"x": array})).array, array, strict=True)


def test_doubles_stored_as_bytes_and_logicals_multiply_as_in_matlab(load):
    content = saved({"x": np.array([[200, 100]], np.uint8)})
    content[CLASS] = 6  # double
    np.testing.assert_array_equal(load(content).array, np.array([[200.0, 100.0]]), strict=True)
    logical = load(saved({"x": MATRIX != 0})).array
    assert (logical @ logical.T).tolist() == [[2, 1], [1, 2]]


def test_only_matrices_need_telling_apart(load):
    others = {"title": "text", "s": {"w": MATRIX}}
    assert load(saved({**others, "A": MATRIX})).array.tolist() == MATRIX.tolist()
    with pytest.raises(FileError, match=r"holds 2 arrays; add :NAME .* A, B$"):
        load(saved({**others, "A": MATRIX, "B": MATRIX}))
    with pytest.raises(FileError, match="'s' is of type 'struct'"):
        load(saved(others), ":s")
    with pytest.raises(FileError, match="'A' more than once"):
        load(saved({"A": MATRIX}) + saved({"A": 2 * MATRIX})[128:])


def test_damage_is_refused_and_crashes_nothing(load):
    unknown_type = saved({"x": MATRIX})
    unknown_type[FIRST_PART] = 200
    outside = saved({"x": scipy.sparse.csc_array(MATRIX)})
    outside[FIRST_PART + 8] = 99
    for content in unknown_type, outside, saved({"x": MATRIX})[:-9], saved({"x": MATRIX}, format="4")[:-9]:
        with pytest.raises(FileError, match="not a readable MATLAB file"):
            load(content, name="m.mat")


def test_sizes_are_limited_after_decompression(load, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**6))
    plain = saved({"x": MATRIX})
    padded = zlib.compress(struct.pack("=II", 14, len(plain) - 136 + 10**6) + plain[136:] + bytes(10**6))
    for content in (
        saved({"x": np.zeros((500, 500))}, do_compression=True),
        saved({"x": scipy.sparse.csc_array((500, 500))}),
        plain[:128] + struct.pack("=II", 15, len(padded)) + padded,
    ):
        with pytest.raises(CapacityError, match="claims"):
            load(content)
