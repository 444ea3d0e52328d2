import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse

from gpucc.errors import CapacityError
from gpucc.files import FileError, read

MATRIX = np.arange(6.0).reshape(2, 3)


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


def tensor_file(folder, dtype, shape, offsets, data=b""):
    header = json.dumps({"w": {"dtype": dtype, "shape": shape, "data_offsets": offsets}}).encode()
    path = folder / "t.safetensors"
    path.write_bytes(len(header).to_bytes(8, "little") + header + data)
    return path


@pytest.mark.parametrize(
    "array", [MATRIX, MATRIX.T, MATRIX.astype(">f4"), MATRIX > 2, MATRIX[:0], MATRIX[None] * 1j, np.array(3)]
)
def test_npy_and_npz_keep_shape_and_dtype(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", array)
    for name in ("a.npy", "a.npz"):
        np.testing.assert_array_equal(read(tmp_path / name).array, array, strict=True)


@pytest.mark.parametrize("suffix", ["npz", "safetensors"])
def test_one_of_several_arrays_is_chosen_by_name(tmp_path, suffix):
    path, named = (
        tmp_path / f"a:b.{suffix}",
        {"bias": np.ones(3, np.int16), "layer.0/w:0": MATRIX.astype("f2")},
    )
    np.savez(path, **named) if suffix == "npz" else safetensors.numpy.save_file(named, path, {"by": "a test"})
    for name, array in named.items():
        np.testing.assert_array_equal(read(f"{path}:{name}").array, array, strict=True)
    with pytest.raises(FileError, match=r"holds 2 arrays; add :NAME .* bias, layer"):
        read(path)
    with pytest.raises(FileError, match=r"no array named 'layer.0/w'.* one of layer.0/w:0"):
        read(f"{path}:layer.0/w")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_scipy_sparse_matrix_is_made_dense(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "s.npz", scipy.sparse.csr_array(MATRIX).asformat(layout))
    np.testing.assert_array_equal(read(tmp_path / "s.npz").array, MATRIX)


def test_a_sparse_index_out_of_range_is_refused(tmp_path):
    np.savez(tmp_path / "s.npz", format=b"csr", shape=(1, 2), data=[1.0], indices=[99], indptr=[0, 1])
    with pytest.raises(FileError, match="not a valid SciPy sparse matrix"):
        read(tmp_path / "s.npz")


def test_bfloat16_is_widened_exactly(tmp_path):
    bits = np.array([0x3F80, 0xC049, 0x7F80, 0x0001], "<u2")
    array = read(tensor_file(tmp_path, "BF16", [2, 2], [0, 8], bits.tobytes())).array
    np.testing.assert_array_equal(array, np.array([[1, -3.140625], [np.inf, 2.0**-133]], "f4"), strict=True)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (("F8_E4M3", [1], [0, 1]), "of type F8_E4M3"),
        (("F32", [2], [0, 4]), "4 bytes, which is not F32"),
        (("F32", [2], [0, 8]), "cut short"),
        (("F32", [-1], [4, 0]), "impossible shape"),
        (("F32", [1], [-4, 0]), "lacks a valid"),
    ],
)
def test_a_faulty_tensor_is_refused(tmp_path, entry, message):
    with pytest.raises(FileError, match=message):
        read(tensor_file(tmp_path, *entry))


def test_nothing_is_unpickled(tmp_path):
    class Tripwire:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects = np.array([Tripwire()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    np.savez(tmp_path / "sparse.npz", format=objects, shape=(1, 1), data=[1])
    (tmp_path / "b.npy").write_bytes(pickle.dumps(Tripwire()))
    for name in ("a.npy", "a.npz", "sparse.npz", "b.npy"):
        with pytest.raises(FileError, match="never loaded"):
            read(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_an_absurd_header_is_refused_before_its_data_is_missed(tmp_path):
    shape = (10**8, 10**8)
    (tmp_path / "a.npy").write_bytes(npy_header(shape))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", npy_header(shape))
    scipy.sparse.save_npz(tmp_path / "s.npz", scipy.sparse.coo_array(shape))
    for name in ("a.npy", "a.npz", "s.npz", tensor_file(tmp_path, "F64", shape, [0, 8 * 10**16])):
        with pytest.raises(CapacityError, match="claims 100,000,000 × 100,000,000 entries"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", npy_header((2, 3)) + bytes(40), "40 of its 48 bytes"),
        ("a.npy", 2 * (npy_header((1,)) + bytes(8)), "more data follows"),
        ("a.npy", npy_header((2, 3))[:30], "header is damaged"),
        ("a.npy", b"1,2\n", "does not begin as a .npy file does"),
        ("a.npz", b"PK\x03\x04 and no more", "not a readable .npz"),
        ("a.safetensors", b"<!doctype html>", "not a safetensors file"),
        ("a.safetensors", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=f"{name}: .*{message}"):
        read(tmp_path / name)
