"""The kernels against NumPy, on odd shapes and strides. As a script, it runs them under a sanitizer."""

import itertools
import sys

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from gpucc.devices.base import Scales
from gpucc.devices.cuda import launches, program
from tests.kernels.host import Host

DTYPES = tuple(program.C_TYPES)
INSTANCES = sorted({name for dtype in DTYPES for name in program.instances(dtype)})


def gaussian(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


def _split_strides(x):
    """Rows that are an odd number of reals apart, which for a complex type is no whole number of elements."""
    reals = x.view(x.real.dtype)
    return np.pad(reals, ((0, 0), (0, 0), (1, 0)))[:, :, 1:].view(x.dtype)


# Each gives a writable array with the values of x.
LAYOUTS = {
    "dense": np.copy,
    "column-major": lambda x: x.mT.copy().mT,
    "batch innermost": np.asfortranarray,
    "aligned window": lambda x: np.pad(x, ((0, 0), (1, 2), (4, 8)))[:, 1:-2, 4:-8],
    "misaligned window": lambda x: np.pad(x, ((0, 0), (0, 0), (1, 3)))[:, :, 1:-3],
    "every other": lambda x: x.repeat(2, axis=1).repeat(3, axis=2)[:, ::2, ::3],
    "reversed": lambda x: x[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1],
    "rows reversed": lambda x: x[:, ::-1].copy()[:, ::-1],
    "split strides": _split_strides,
}


def inputs(rng, shape, dtype):
    x = gaussian(rng, shape, dtype)
    yield from (arrange(x) for arrange in LAYOUTS.values())
    yield from (np.broadcast_to(part, shape) for part in (x[:1], x[:, :1], x[:, :, :1]))


def random_scales(rng, shape):
    """None, one or both of the scales, with zeros among the powers of two."""
    rows, columns = (
        np.exp2(rng.integers(-3, 4, (shape[0], n))) * (rng.random((shape[0], n)) > 0.1) for n in shape[1:]
    )
    return Scales(rows if rng.random() < 0.7 else None, columns if rng.random() < 0.7 else None)


def factors(scales, shape):
    rows = 1.0 if scales.rows is None else scales.rows[:, :, None]
    columns = 1.0 if scales.columns is None else scales.columns[:, None, :]
    return np.ones(shape) * rows * columns


def assert_within(found, expected, magnitudes, terms):
    """The textbook bound on a sum of `terms` products, for the rounding of both sides."""
    assert found.shape == expected.shape
    assert (abs(found - expected) <= (terms + 2) * 2 * np.finfo(found.dtype).eps * magnitudes).all()


def check_norms(host, dtype):
    rng = np.random.default_rng(0)
    for shape in (
        (1, 1, 1),
        (3, 5, 7),
        (2, 8, 12),
        (1, 1, 700),
        (1, 700, 1),
        (2, 3, 520),
        (1, 131, 68),
        (70, 2, 2),
    ):
        for x, axis in itertools.product(inputs(rng, shape, dtype), (1, 2)):
            expected = np.linalg.norm(x.astype(np.complex128), axis=axis)
            assert_allclose(launches.norms(host, x, axis)[:, 0], expected, rtol=16 * np.finfo(dtype).eps)


def check_encode(host, dtype):
    rng = np.random.default_rng(1)
    for shape, grid, points in (
        ((1, 1, 1), (1, 1), 1),
        ((2, 7, 5), (2, 3), 3),
        ((2, 16, 32), (4, 2), 4),
        ((1, 15, 28), (2, 4), 5),
        ((1, 24, 28), (1, 4), 16),
        ((3, 9, 60), (5, 4), 37),  # the last block is padded by a whole pack
        ((1, 3, 2), (5, 4), 2),  # whole blocks are padding
        ((1, 300, 1), (3, 1), 6),
        ((150, 2, 3), (2, 2), 2),
    ):
        batch, rows, columns = shape
        height, width = -(-rows // grid[0]), -(-columns // grid[1])
        for x in inputs(rng, shape, dtype):
            scales, coefficients = random_scales(rng, shape), rng.standard_normal((points, *grid))
            padded = np.zeros((batch, grid[0] * height, grid[1] * width), np.complex128)
            padded[:, :rows, :columns] = x * factors(scales, shape)
            blocks = padded.reshape(batch, grid[0], height, grid[1], width)
            shards = launches.encode(host, x, scales, coefficients)
            assert all(s.dtype == dtype and (s.flags.c_contiguous or s.mT.flags.c_contiguous) for s in shards)
            assert_within(
                np.stack(shards),
                np.einsum("pij,bihjw->pbhw", coefficients, blocks),
                np.einsum("pij,bihjw->pbhw", abs(coefficients), abs(blocks)),
                grid[0] * grid[1],
            )


def check_decode(host, dtype):
    rng = np.random.default_rng(2)
    for shape, (height, width), grid, count in (
        ((1, 1, 1), (1, 1), (1, 1), 1),
        ((2, 7, 5), (4, 2), (2, 3), 7),
        ((2, 16, 32), (8, 16), (2, 2), 12),
        ((1, 15, 28), (4, 8), (4, 4), 18),
        ((3, 9, 20), (2, 4), (6, 7), 5),  # whole tiles lie outside
        ((1, 300, 1), (100, 1), (3, 2), 6),
        ((150, 2, 3), (1, 2), (2, 2), 4),
    ):
        for arrange in LAYOUTS.values():
            results = [gaussian(rng, (shape[0], height, width), dtype) for _ in range(count)]
            tiles = [tuple(tile) for tile in rng.permutation(list(np.ndindex(grid)))]
            tiles = tiles[: max(1, len(tiles) - 1)]  # what no tile covers must stay as it is
            scales, weights = random_scales(rng, shape), rng.standard_normal((len(tiles), count))
            out = arrange(gaussian(rng, shape, dtype))
            expected, magnitudes = out.astype(np.complex128), np.zeros(shape)
            for (i, j), row in zip(tiles, weights, strict=True):
                at = np.s_[:, i * height : (i + 1) * height, j * width : (j + 1) * width]
                factor = factors(scales, shape)[at]
                inside = np.array(results)[:, :, : factor.shape[1], : factor.shape[2]]
                expected[at] = np.tensordot(row, inside, 1) * factor
                magnitudes[at] = np.tensordot(abs(row), abs(inside), 1) * factor
            launches.decode(host, results, weights, tiles, scales, out)
            assert_within(out, expected, magnitudes, count)


def check_copy(host, dtype):
    rng = np.random.default_rng(3)
    for shape in (1, 1, 1), (2, 8, 20), (3, 7, 9):
        for x, arrange in zip(inputs(rng, shape, dtype), itertools.cycle(reversed(LAYOUTS.values()))):
            out = arrange(np.zeros(shape, dtype))
            launches.copy(host, x, out)
            assert_array_equal(out, x)
            assert_array_equal(launches.dense_copy(host, out), x)


CHECKS = (check_norms, check_encode, check_decode, check_copy)


def check_everything(host, dtype):
    for check in CHECKS:
        check(host, dtype)
    assert set(host.launched) == set(program.instances(dtype))


if __name__ == "__main__":
    for dtype in DTYPES:
        check_everything(Host(sys.argv[1], names=INSTANCES), dtype)
