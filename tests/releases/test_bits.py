"""``accuracy="reproducible"`` gives the bits that release c5b3296 gave.

The bits follow the processor and the BLAS, so no hash of them would hold on another machine. What is recorded
is how that release cut each product. A reference makes the same calls to this machine's BLAS.
"""

from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np
import pytest
import zarr
from threadpoolctl import threadpool_limits

import gpucc


class Cuts(NamedTuple):
    """The lengths of the tiles along each side. The terms of a tile of C are added from first to last."""

    rows: list[int]
    inner: list[int]
    columns: list[int]
    work: str  # the type in which tiles are multiplied, and their products added


class Case(NamedTuple):
    a: tuple[int, ...]
    b: tuple[int, ...] | None  # None for the transpose of A
    dtype: str
    cuts: Cuts
    equal_entries: bool = False  # whose sums round badly

    def operands(self, rng):
        def draw(shape):
            if self.equal_entries:
                return rng.choice([0.3, 0.7], shape).astype(self.dtype)
            real, imaginary = rng.standard_normal((2, *shape))
            return (real + 1j * imaginary if "complex" in self.dtype else real).astype(self.dtype)

        a = draw(self.a)
        return a, a.mT if self.b is None else draw(self.b)


def square(dtype, work):
    return Case((301, 411), (411, 271), dtype, Cuts([101, 101, 99], [411], [91, 91, 89], work))


MATRICES = {
    **{dtype: square(dtype, dtype) for dtype in ("float32", "float64", "complex64", "complex128")},
    "float16": square("float16", "float32"),
    "one tile": Case((128, 90), (90, 128), "float32", Cuts([128], [90], [128], "float32")),
    "just over one": Case((129, 90), (90, 129), "float32", Cuts([65, 64], [90], [65, 64], "float32")),
    "eight at most": Case((2001, 70), (70, 5), "float32", Cuts([251] * 7 + [244], [70], [5], "float32")),
    "1024 rows each": Case((9301, 40), (40, 3), "float32", Cuts([931] * 9 + [922], [40], [3], "float32")),
    "64 at most": Case((70001, 9), (9,), "float32", Cuts([1094] * 63 + [1079], [9], [1], "float32")),
    "matrix-vector": Case((701, 300), (300,), "float64", Cuts([117] * 5 + [116], [300], [1], "float64")),
    "vector-matrix": Case((300,), (300, 701), "float32", Cuts([1], [300], [117] * 5 + [116], "float32")),
    "long sums": Case((5, 20000), (20000, 3), "float64", Cuts([5], [20000], [3], "float64")),
    "equal float32": Case((131, 400), (400, 9), "float32", Cuts([66, 65], [400], [9], "float64"), True),
}
# Those that a resident matrix cannot stand in, or cuts otherwise.
OTHERS = {
    "dot": Case((5000,), (5000,), "complex128", Cuts([1], [5000], [1], "complex128")),
    "equal float64": Case(
        (5, 20000), (20000, 3), "float64", Cuts([5], [9951, 9951, 98], [3], "float64"), True
    ),
    "x @ x.T": Case((301, 411), None, "float32", Cuts([101, 101, 99], [411], [101, 101, 99], "float32")),
    "two stacks": Case((3, 131, 50), (3, 50, 67), "float32", Cuts([66, 65], [50], [67], "float32")),
    "a stack of rows": Case((7, 43, 50), (50, 67), "float32", Cuts([101, 101, 99], [50], [67], "float32")),
    "a stack of columns": Case((67, 50), (7, 50, 43), "float32", Cuts([67], [50], [101, 101, 99], "float32")),
}


def stored_square(dtype, work):
    return Case((201, 300), (300, 141), dtype, Cuts([128, 73], [128, 128, 44], [128, 13], work))


STORED = {
    **{dtype: stored_square(dtype, dtype) for dtype in ("float32", "float64", "complex64")},
    "float16": stored_square("float16", "float32"),
    "x @ x.T": Case((201, 300), None, "float64", Cuts([128, 73], [128, 128, 44], [128, 73], "float64")),
    "two stacks": Case((2, 131, 150), (2, 150, 9), "float32", Cuts([128, 3], [128, 22], [9], "float32")),
    "matrix-vector": Case((201, 300), (300,), "float64", Cuts([128, 73], [128, 128, 44], [1], "float64")),
    "thin": Case((40, 1000), (1000, 30), "float64", Cuts([40], [409, 409, 182], [30], "float64")),
    "tiles of tiles": Case(
        (1225, 150), (150, 9), "float32", Cuts([128] * 8 + [101, 100], [128, 22], [9], "float32")
    ),
}


def parts(lengths, size):
    assert sum(lengths) == size
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def tile_product(a, b):
    """Of row-major copies. Few results of long sums go to ``numpy.dot``, which need not call BLAS alike."""
    if len(a) == 1 and a.shape[1] * b.shape[2] <= 500 < a.shape[2]:
        return np.dot(a[0], b[0])[None]
    return np.matmul(a, b)


def by_tiles(a, b, cuts):
    """The product of two stacks of as many matrices."""
    c = np.empty((*a.shape[:2], b.shape[2]), a.dtype)
    for rows, columns in product(parts(cuts.rows, a.shape[1]), parts(cuts.columns, b.shape[2])):
        terms = []
        for inner in parts(cuts.inner, a.shape[2]):
            tiles = (np.array(x, cuts.work, order="C") for x in (a[:, rows, inner], b[:, inner, columns]))
            terms.append(tile_product(*tiles))
        c[:, rows, columns] = sum(terms[1:], terms[0])
    return c


def reference(case, a, b):
    """A stack that only A has joins its rows, and one that only B has joins its columns."""
    k, cuts = a.shape[-1], case.cuts
    with threadpool_limits(1):
        if a.ndim == b.ndim == 3:
            return by_tiles(a, b, cuts)
        if b.ndim == 3:
            return np.stack(np.hsplit(by_tiles(a[None], np.hstack(b)[None], cuts)[0], len(b)))
        c = by_tiles(a.reshape(1, -1, k), b.reshape(1, k, -1), cuts).reshape(a.shape[:-1] + b.shape[1:])
    return np.triu(c) + np.triu(c, 1).T if case.b is None else c


def assert_same_bits(c, expected):
    np.testing.assert_array_equal(c, expected, strict=True)
    assert np.asarray(c).tobytes() == expected.tobytes()  # the signs of zeros too


def reproducible(workers, **settings):
    return gpucc.Engine([gpucc.Worker("cpu") for _ in range(workers)], accuracy="reproducible", **settings)


def each(cases):
    return pytest.mark.parametrize("case", cases.values(), ids=list(cases))


@each(MATRICES | OTHERS)
def test_a_product_in_memory_keeps_its_bits(rng, case):
    a, b = case.operands(rng)
    expected = reference(case, a, b)
    with reproducible(1) as engine:
        assert_same_bits(engine.matmul(a, b), expected)
    with reproducible(3) as engine:
        assert_same_bits(engine.submit(a, b).result(), expected)
        a = np.asfortranarray(a)
        assert_same_bits(engine.matmul(a, a.mT if case.b is None else np.asfortranarray(b)), expected)


@each(MATRICES | OTHERS)
def test_the_plan_has_the_same_tiles_and_type(rng, case):
    """On some processors a cut between rows changes no bit, so that only this test would see it move."""
    with reproducible(2) as engine:
        plan = engine.plan(*case.operands(rng))
    assert np.broadcast_to(plan.code.t, 2).tolist() == [len(case.cuts.rows), len(case.cuts.columns)]
    assert plan.dtype == case.cuts.work


@each({name: (MATRICES | OTHERS)[name] for name in ("float32", "float16", "complex128", "x @ x.T")})
def test_a_product_keeps_its_bits_under_ever_lower_limits(rng, case):
    a, b = case.operands(rng)
    expected, limit, pieces = reference(case, a, b), None, []
    with pytest.raises(gpucc.CapacityError):
        for _ in range(20):
            with reproducible(2, memory_limit=limit) as engine:
                plan = engine.plan(a, b)
                assert_same_bits(engine.matmul(a, b), expected)
            pieces.append(plan.pieces)
            limit = plan.memory - 1
    assert max(pieces) > 1


@each({name: case for name, case in MATRICES.items() if len(case.a) == 2})
def test_a_product_on_a_resident_matrix_keeps_its_bits(rng, case):
    a, b = case.operands(rng)
    expected = reference(case, a, b)
    with reproducible(3) as engine, engine.resident(a) as w, engine.resident(a.T.copy()) as turned:
        assert_same_bits(w @ b, expected)
        assert_same_bits(turned.T @ b, expected)


def mapped(path, x):
    np.save(path, x)
    return np.load(path, mmap_mode="r+")


@pytest.mark.parametrize(("workers", "limit"), [(1, None), (3, 4 << 20)])
@each(STORED)
def test_a_stored_product_keeps_its_bits(rng, tmp_path, case, workers, limit):
    a, b = case.operands(rng)
    expected = reference(case, a, b)
    x, out = mapped(tmp_path / "a.npy", a), mapped(tmp_path / "c.npy", np.zeros_like(expected))
    with reproducible(workers, memory_limit=limit) as engine:
        engine.matmul(x, x.mT if case.b is None else mapped(tmp_path / "b.npy", b), out)
    assert_same_bits(np.asarray(out), expected)


def test_a_product_of_transposed_zarr_arrays_has_those_bits_too(rng):
    a, b = (case := STORED["float32"]).operands(rng)
    x, y = (zarr.create_array({}, data=x.T, chunks=(100, 90)) for x in (a, b))
    out = zarr.create_array({}, shape=(201, 141), dtype=a.dtype, chunks=(90, 100))
    with reproducible(2) as engine:
        engine.matmul(x, y, out, axes=[(1, 0), (1, 0), (0, 1)])
    assert_same_bits(out[...], reference(case, a, b))


@pytest.mark.parametrize(
    ("shape", "tile"),
    [
        ((1025, 2049, 4097), (256, 512, 1024)),
        ((9000, 9000, 9000), (1024, 1024, 1024)),
    ],
    ids=str,
)
def test_large_stored_products_have_the_same_tiles(shape, tile):
    """They are too large to be taken here."""
    m, k, n = shape
    a, b, out = (
        zarr.create_array({}, shape=sides, dtype="float32", chunks=(500, 500))
        for sides in ((m, k), (k, n), (m, n))
    )
    with reproducible(1) as engine:
        assert engine.plan(a, b, out).tile == tile
