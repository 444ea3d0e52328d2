"""The kernels against NumPy, on odd shapes and strides. As a script, it runs them under a sanitizer."""

import itertools
import sys

import ml_dtypes
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from gpucc.devices.base import Scales
from gpucc.devices.cuda import launches, program
from tests.kernels.host import Host

DTYPES = tuple(program.C_TYPES)
NARROW = tuple(map(np.dtype, (np.float16, ml_dtypes.bfloat16, np.int8)))
INSTANCES = sorted({name for dtype in DTYPES + NARROW for name in program.instances(dtype)})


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
            norms, sums = launches.read_norms(launches.norms(host, x, axis), dtype)
            assert_allclose(norms, expected, rtol=16 * np.finfo(dtype).eps)
            shares = sums / abs(x.astype(np.complex128)).sum(axis=axis)
            assert (0.7 if dtype.kind == "c" else 0.99) < shares.min() <= shares.max() <= 1


def check_scales(host, dtype):
    sizes = [0, np.nan, np.inf, 1, 3, 2.0**-30, 2.0**-30 * 0.999, 2.0**40, 2.0**40 * 0.999]
    expected = [0, 0, 0, 0.5, 0.25, 2.0**29, 0, 0, 2.0**-40]
    found = launches.norms(host, np.array(sizes, dtype).reshape(1, -1, 1), 2)
    for batch in 1, 20:
        down, up = launches.line_scales(host, found, batch, dtype, (2.0**-30, 2.0**40))
        assert_array_equal(down, np.array([expected] * batch, np.finfo(dtype).dtype), strict=True)
        assert_array_equal(up, np.array([[x and 1 / x for x in expected]] * batch, down.dtype), strict=True)


def check_survey(host, dtype):
    """Each row holds a planted number of close pairs, in a random order, at the sampled places."""
    rng, unit = np.random.default_rng(6), 3 + 4j if dtype.kind == "c" else 1
    places, planted = [slice(1, 33, 2), slice(34, 40)], rng.integers(0, 9, (2, 70))
    x = np.zeros((2, 70, 41), np.complex128 if dtype.kind == "c" else np.float64)
    for index in np.ndindex(planted.shape):
        distinct = rng.permutation([sign * 2.0**power for sign in (1, -1) for power in range(1, 9)])
        near = np.append(distinct[: 16 - planted[index]], distinct[: planted[index]] * (1 + 2.0**-4))
        x[index][places[0]] = unit * rng.permutation(16 * near)
    x[0, :9, 34:40], x[0, 8, 36], x[1, 5, 35], x[1, 6, 34:40] = 7, 9, 0.5, [np.nan, np.inf] * 3
    x[..., 0] = x[..., 40] = 0.25  # beside the samples
    runs = np.zeros(planted.shape, int)
    runs[0, :8], runs[1, 5] = 1, 2
    for arrange in (LAYOUTS[name] for name in ("dense", "column-major", "every other", "reversed")):
        findings = launches.survey(host, arrange(x.astype(dtype)), places, 0.1)
        assert_array_equal(findings, np.stack([planted >= 5, runs], axis=1))
    assert launches.read_survey(findings) == (True, True)
    assert launches.read_survey(launches.survey(host, x.astype(dtype), places[:1], 0.0)) == (False, False)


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


def check_single_precision(host, dtype):
    """Casts and sums, half of whose entries are subnormal."""
    if dtype.char in "dD":
        return
    rng, double = np.random.default_rng(4), np.promote_types(dtype, np.float64)
    for arrange in LAYOUTS.values():
        wide = gaussian(rng, (2, 7, 11), double) * rng.choice([1, 2.0**-135], (2, 7, 11))
        single = launches.converted(host, arrange(wide), dtype)
        assert_array_equal(single, wide.astype(dtype), strict=True)
        assert_array_equal(
            launches.converted(host, arrange(single), double), single.astype(double), strict=True
        )
        total = arrange(single[::-1])
        launches.accumulate(host, single, total)
        assert_array_equal(total, single + single[::-1])


def check_residuals(host, dtype):
    rng, product = np.random.default_rng(5), program.NARROW.get(dtype.char, dtype)
    for (batch, m, k, n), arrange in zip(
        itertools.cycle([(1, 1, 1, 1), (3, 5, 7, 9), (2, 4, 700, 3), (1, 2, 9000, 2)]), LAYOUTS.values()
    ):
        a, b, c = gaussian(rng, (batch, m, k), dtype), gaussian(rng, (batch, k, n), dtype), (batch, m, n)
        c = gaussian(rng, c, product)
        entries = [rng.integers(size, size=count) for size, count in zip(c.shape, (2, 3, 5), strict=True)]
        sums = launches.residuals(host, arrange(a), arrange(b), arrange(c), entries, squares=True).sum(axis=1)
        assert_array_equal(
            launches.residuals(host, a, b, c, entries, squares=False).sum(axis=1), sums[..., :2]
        )
        a, b, at = a.astype(np.complex128), b.astype(np.complex128), np.ix_(*entries)
        assert_within(sums[..., 0] + 1j * sums[..., 1], (a @ b - c)[at], (abs(a) @ abs(b) + abs(c))[at], k)
        squares = (abs(a) ** 2).sum(axis=2)[:, :, None] * (abs(b) ** 2).sum(axis=1)[:, None]
        assert_allclose(sums[..., 2] * sums[..., 3], squares[at], rtol=1e-12)


def check_narrow(host, dtype):
    """Every value of the type is widened, and copied with and without padding."""
    wide, bits = program.NARROW[dtype.char], f"u{dtype.itemsize}"
    values = np.arange(256**dtype.itemsize).astype(bits).view(dtype).reshape(2, 16, -1)
    for x in values, values.mT, values[:, ::-1, 1::3]:
        with np.errstate(invalid="ignore"):
            found, expected = launches.converted(host, x, wide), x.astype(wide)
        assert_array_equal(found, expected, strict=True)
        assert_array_equal(np.signbit(found), np.signbit(expected))
    x, padded = values[:, :5, :7], np.ones((2, 8, 12), dtype)
    launches.convert(host, x, padded)
    assert_array_equal(padded.view(bits), np.pad(x.view(bits), ((0, 0), (0, 3), (0, 5))))
    assert_array_equal(launches.dense_copy(host, x).view(bits), x.view(bits))
    if dtype.kind == "i":
        sums = np.array([[[-(2**31), -1, 0, 2**24 + 1, 2**31 - 1]]], np.int32)
        assert_array_equal(launches.converted(host, sums, wide), sums.astype(wide), strict=True)


CHECKS = (
    *(check_norms, check_scales, check_encode, check_decode),
    *(check_copy, check_single_precision, check_residuals, check_survey),
)


def check_everything(host, dtype):
    narrow = [check_narrow] + [check_residuals, check_survey] * (dtype.kind != "i")
    for check in CHECKS if dtype in DTYPES else narrow:
        check(host, dtype)
    assert set(host.launched) == set(program.instances(dtype))


if __name__ == "__main__":
    for dtype in DTYPES + NARROW:
        check_everything(Host(sys.argv[1], names=INSTANCES), dtype)
