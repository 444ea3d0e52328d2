"""Each operation of a CUDA lane and device, against NumPy."""

import gc
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucc.devices import CPU, Buffer, Scales, get_device
from gpucc.devices.cuda import transfers
from gpucc.errors import DeviceError

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
# Each cuts a (2, rows, columns) view out of a larger array, on the host or on the device.
LAYOUTS = {
    "dense": lambda xp, x, r, c: x[:2, :r, :c].copy(),
    "window": lambda xp, x, r, c: x[:2, 4 : 4 + r, 4 : 4 + c],
    "misaligned": lambda xp, x, r, c: x[1:3, 1 : 1 + r, 1 : 1 + c],
    "column-major": lambda xp, x, r, c: x[:2, :c, :r].copy().transpose(0, 2, 1),
    "column-major window": lambda xp, x, r, c: x[:2, 1 : 1 + c, :r].transpose(0, 2, 1),
    "stepped": lambda xp, x, r, c: x[::2, : 2 * r : 2, : 3 * c : 3],
    "reversed": lambda xp, x, r, c: x[:2, :r, :c][::-1, ::-1, ::-1],
    "batch innermost": lambda xp, x, r, c: x[:2, :r, :c].transpose(1, 2, 0).copy().transpose(2, 0, 1),
    "one matrix": lambda xp, x, r, c: xp.broadcast_to(x[:1, :r, :c], (2, r, c)),
    "one row": lambda xp, x, r, c: xp.broadcast_to(x[:2, :1, :c], (2, r, c)),
    "one column": lambda xp, x, r, c: xp.broadcast_to(x[:2, :r, :1], (2, r, c)),
}
SHAPES = [(8, 16), (7, 5), (1, 9), (6, 1)]


@pytest.fixture
def cuda(gpu):
    return get_device(gpu)


@pytest.fixture
def peer(two_gpus):
    return get_device(two_gpus[1])


def random(shape, dtype="float64", seed=0):
    real, imag = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imag if np.dtype(dtype).kind == "c" else real).astype(dtype)


def views(device, dtype, rows, columns, seed=0):
    """For each layout, a host array and a buffer with the same contents and strides."""
    whole = random((3, 48, 48), dtype, seed)
    there = device.xp.asarray(whole)
    for name, cut in LAYOUTS.items():
        yield name, cut(np, whole, rows, columns), device.adopt(cut(device.xp, there, rows, columns))


def send(device, array):
    return device.adopt(device.xp.asarray(array))


def powers(shape, seed):
    return np.exp2(np.random.default_rng(seed).integers(-2, 3, shape).astype(float))


def assert_close(found, expected, dtype, note=""):
    assert found.dtype == dtype and found.shape == expected.shape
    tolerance = 30 * np.finfo(dtype).eps * np.abs(expected).max()
    assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False, err_msg=note)


@pytest.mark.parametrize("shape", SHAPES)
def test_uploads_and_downloads_keep_every_layout_intact(cuda, shape):
    lane = cuda.lane()
    for name, host, buffer in views(cuda, "complex64", *shape):
        assert lane.fetch(buffer) is buffer
        assert_array_equal(CPU.lane().fetch(buffer).array, host, name, strict=True)
        uploaded = lane.fetch(Buffer(host, CPU))
        lane.wait(uploaded)
        assert_array_equal(uploaded.array.get(), host, name, strict=True)


@pytest.mark.parametrize("shape", [(9, 3, 4), (2, 20, 10), (1, 2, 150)])
def test_transfers_longer_than_a_chunk_are_pieced_together(cuda, monkeypatch, shape):
    monkeypatch.setattr(transfers, "CHUNK_BYTES", 256)
    host = random(shape)
    source = host.copy()
    uploaded = cuda.lane().fetch(Buffer(source, CPU))
    source[...] = np.nan
    assert_array_equal(cuda.download(uploaded), host)


def test_peer_copies_keep_every_layout_intact(cuda, peer):
    lane = peer.lane()
    for name, host, buffer in views(cuda, "float32", 7, 5):
        copied = lane.fetch(buffer)
        assert copied.array.device.id == 1
        assert_array_equal(peer.download(copied), host, name)


@DTYPES
def test_norms_of_every_layout(cuda, dtype):
    lane = cuda.lane()
    for shape, axis in itertools.product(SHAPES, (1, 2)):
        for name, host, buffer in views(cuda, dtype, *shape):
            expected = np.linalg.norm(host.astype(complex), axis=axis)
            assert_allclose(
                lane.norms(buffer, axis), expected, 10 * np.finfo(dtype).eps, err_msg=name, strict=True
            )


@pytest.mark.parametrize("length", [300, 40_001])
def test_norms_of_lines_that_take_several_passes(cuda, length):
    x = random((2, 3, length))
    expected = np.linalg.norm(x, axis=2)
    assert_allclose(cuda.lane().norms(send(cuda, x), 2), expected, 1e-13)
    assert_allclose(cuda.lane().norms(send(cuda, x.mT.copy()), 1), expected, 1e-13)


@DTYPES
def test_norms_survive_extreme_values_and_show_non_finite_ones(cuda, dtype):
    limits = np.finfo(dtype)
    sizes = np.array([limits.smallest_subnormal, limits.tiny, 0, 1, limits.max / 8, np.inf, np.nan], float)
    x = np.zeros((1, 7, 200), dtype)
    x[0, :, 3], x[0, :, 190] = 3 * sizes, -4 * sizes
    for array, axis in ((x, 2), (x.mT.copy(), 1)):
        (norms,) = cuda.lane().norms(send(cuda, array), axis)
        assert_allclose(norms[:5], 5 * sizes[:5], 4 * limits.eps)
        assert not np.isfinite(norms[5:]).any()


def encoded(x, scales, coefficients):
    _, down, across = coefficients.shape
    x = x * scales.rows[:, :, None] * scales.columns[:, None, :]
    x = np.pad(x, ((0, 0), (0, -x.shape[1] % down), (0, -x.shape[2] % across)))
    blocks = x.reshape(len(x), down, -1, across, x.shape[2] // across)
    return np.einsum("pij,bihjw->pbhw", coefficients, blocks)


@DTYPES
def test_encode_of_every_layout(cuda, dtype):
    lane = cuda.lane()
    for (rows, columns), grid in zip(SHAPES, [(5, 2, 4), (3, 3, 4), (1, 2, 2), (2, 4, 1)], strict=True):
        scales, coefficients = Scales(powers((2, rows), 1), powers((2, columns), 2)), random(grid)
        for name, host, buffer in views(cuda, dtype, rows, columns):
            shards = lane.encode(buffer, scales, coefficients)
            assert all(s.array.flags.c_contiguous or s.array[0].flags.f_contiguous for s in shards)
            found = np.stack([cuda.download(shard) for shard in shards])
            assert_close(found, encoded(host, scales, coefficients), dtype, name)


def test_encode_of_many_points_and_blocks(cuda):
    x, coefficients = random((1, 33, 20)), random((37, 11, 5))
    found = np.stack([cuda.download(s) for s in cuda.lane().encode(send(cuda, x), Scales(), coefficients)])
    assert_close(found, encoded(x, Scales(np.ones((1, 33)), np.ones((1, 20))), coefficients), "float64")


def test_encode_ignores_lines_scaled_by_zero_and_blocks_without_a_coefficient(cuda):
    x = np.ones((1, 4, 4))
    x[0, 0], x[0, :, 2:] = np.nan, np.inf
    lane, scales = cuda.lane(), Scales(rows=np.array([[0.0, 1, 2, 4]]))
    (shard,) = lane.encode(send(cuda, x), scales, np.array([[[1.0, 0.0]]]))
    assert_array_equal(cuda.download(shard), [[[0, 0], [1, 1], [2, 2], [4, 4]]])
    (shard,) = lane.encode(send(cuda, x), scales, np.zeros((1, 1, 2)))
    assert_array_equal(cuda.download(shard), np.zeros((1, 4, 2)))


@DTYPES
def test_multiply_of_every_layout(cuda, dtype):
    lane = cuda.lane()
    for (m, k, n), batch in zip([(7, 5, 6), (7, 5, 6), (1, 4, 1), (5, 1, 3)], (2, 1, 2, 1), strict=True):
        lefts, rights = list(views(cuda, dtype, m, k, 1)), list(views(cuda, dtype, k, n, 2))
        for (left, a, x), (right, b, y) in zip(lefts, rights[m:] + rights[:m], strict=True):
            product, wait = lane.multiply(*(Buffer(z.array[:batch], cuda, z.ready) for z in (x, y)))
            assert 0 < wait() < 60
            assert product.array.flags.c_contiguous
            assert_close(product.array.get(), a[:batch] @ b[:batch], dtype, f"{left} @ {right}")


@pytest.mark.parametrize(("batch", "m", "n"), [(1, 5, 6), (3, 5, 6), (2, 1, 6), (2, 5, 1)])
def test_lanes_multiply_into_windows_of_one_array_and_touch_nothing_else(cuda, batch, m, n):
    a, b = random((batch, m, 4)), random((batch, 4, n), seed=1)
    expected = np.full((batch, m + 2, 2 * n + 2), 7.0)
    whole, waits = send(cuda, expected), []
    for start in (1, 1 + n):
        rows, columns = slice(1, 1 + m), slice(start, start + n)
        window = whole.view(rows, columns)
        product, wait = cuda.lane().multiply(send(cuda, a), send(cuda, b), window)
        assert product is window
        waits.append(wait)
        expected[:, rows, columns] = a @ b
    for wait in waits:
        wait()
    assert_close(whole.array.get(), expected, "float64")


@DTYPES
@pytest.mark.parametrize(("h", "w", "m", "n"), [(4, 8, 20, 32), (3, 5, 10, 13)])
def test_decode_writes_scaled_and_clipped_tiles_and_nothing_else(cuda, dtype, h, w, m, n):
    results, tiles = random((7, 2, h, w), dtype), list(np.ndindex(5, 4))[1:]
    weights, scales = random((len(tiles), 7)), Scales(powers((2, m), 1), powers((2, n), 2))
    padded = np.zeros((2, 5 * h, 4 * w), np.result_type(dtype, float))
    for (i, j), row in zip(tiles, weights, strict=True):
        padded[:, i * h : (i + 1) * h, j * w : (j + 1) * w] = np.tensordot(row, results, 1)
    expected = np.full((2, m + 1, n + 4), 7, padded.dtype)
    expected[:, :m, :n] = padded[:, :m, :n] * scales.rows[:, :, None] * scales.columns[:, None, :]
    expected[:, :h, :w] = 7

    whole, lane = send(cuda, np.full(expected.shape, 7, dtype)), cuda.lane()
    out = whole.view(slice(m), slice(n))
    lane.decode([send(cuda, result) for result in results], weights, tiles, scales, out)
    lane.wait(out)
    assert_close(whole.array.get(), expected, dtype)


@DTYPES
def test_copy_from_every_layout_into_a_window(cuda, dtype):
    lane = cuda.lane()
    for name, host, buffer in views(cuda, dtype, 8, 16):
        whole = send(cuda, np.zeros((2, 9, 20), dtype))
        out = whole.view(slice(1, None), slice(4, None))
        lane.copy(buffer, out)
        lane.wait(out)
        assert_array_equal(whole.array.get(), np.pad(host, ((0, 0), (1, 0), (4, 0))), name)


def chain(lanes, x):
    """``(2x) @ (2x)`` with each operation on another lane, and every buffer dropped at once."""
    first, second, third, fourth = lanes
    (shard,) = second.encode(first.fetch(Buffer(x, CPU)), Scales(), np.full((1, 1, 1), 2.0))
    product, _ = third.multiply(shard, shard)
    with fourth.device.activate():
        out = fourth.device.adopt(fourth.device.xp.empty(x.shape, x.dtype))
    fourth.decode([fourth.fetch(product)], np.ones((1, 1)), [(0, 0)], Scales(), out)
    return out


def test_threads_share_lanes_and_drop_their_buffers_at_once(cuda):
    lanes = [cuda.lane() for _ in range(4)]
    inputs = random((24, 1, 6, 6))
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(lambda x: chain(lanes, x), inputs))
    assert_close(np.stack([cuda.download(out) for out in outputs]), 4 * inputs @ inputs, "float64")


def test_lanes_of_one_gpu_work_while_another_is_current(cuda, peer):
    x = random((1, 6, 6))
    for current, there, last in itertools.product((cuda, peer), repeat=3):
        with current.activate():
            out = chain([there.lane(), there.lane(), there.lane(), last.lane()], x)
            assert_close(last.download(out), 4 * x @ x, "float64")
            assert f"cuda:{cuda.xp.cuda.Device().id}" == current.name


@pytest.mark.parametrize("kind", ["null", "ptds", "non_blocking"])
def test_another_thread_continues_the_callers_stream(cuda, kind):
    xp, host = cuda.xp, random((1, 64, 64))

    def work(captured, x):
        with captured:
            return cuda.lane().norms(cuda.adopt(x), 2), x + 1

    with xp.cuda.Stream(**{kind: True}), ThreadPoolExecutor(1) as pool:
        x = xp.asarray(host) * 2
        norms, y = pool.submit(work, cuda.capture(), x).result()
        assert_allclose(norms, np.linalg.norm(2 * host, axis=2))
        assert_array_equal(y.get(), 2 * host + 1)


def test_a_stream_chosen_with_use_stays_current(cuda):
    stream = cuda.xp.cuda.Stream(non_blocking=True).use()
    try:
        cuda.lane().norms(send(cuda, random((1, 2, 2))), 2)
        assert cuda.xp.cuda.get_current_stream() == stream
        with cuda.capture():
            pass
        assert cuda.xp.cuda.get_current_stream() == stream
    finally:
        cuda.xp.cuda.Stream.null.use()


def test_available_memory_counts_cached_blocks_and_obeys_the_pools_limit(softgpu):
    softgpu.memory = 1 << 20
    device = get_device("cuda:0")
    x = device.xp.empty(1 << 18, np.uint8)
    assert device.available_memory() == 3 << 18
    device.xp.get_default_memory_pool().set_limit(size=1 << 19)
    assert device.available_memory() == 1 << 18
    del x
    assert device.available_memory() == 1 << 19


def test_memory_reserved_by_another_allocator_is_not_counted_as_taken(softgpu, monkeypatch):
    softgpu.memory = 1 << 20
    device = get_device("cuda:0")
    arena = device.xp.empty(7 << 17, np.uint8)
    monkeypatch.setattr(device.xp.cuda, "get_allocator", lambda: lambda size: arena.data)
    assert device.available_memory() == 1 << 20


def test_memory_held_only_by_unfinished_work_is_waited_for(softgpu):
    softgpu.memory = 1 << 18
    lane = get_device("cuda:0").lane()
    x = lane.fetch(Buffer(random((1, 90, 90)), CPU))
    for _ in range(12):
        lane.multiply(x, x)
    with pytest.raises(MemoryError):
        lane.encode(x, Scales(), np.ones((4, 1, 1)))
    assert_allclose(lane.norms(x, 2), np.linalg.norm(random((1, 90, 90)), axis=2))


def test_finished_work_holds_no_memory_and_closed_lanes_cache_none(softgpu):
    device = get_device("cuda:0")
    lanes = [device.lane() for _ in range(4)]
    gc.disable()  # memory must come back by reference counting alone
    try:
        device.download(chain(lanes, random((1, 6, 6))))
        assert not softgpu.pool.live and not softgpu.pinned_bytes()
    finally:
        gc.enable()
    for lane in lanes:
        lane.close()
    assert device.xp.get_default_memory_pool().total_bytes() == 512  # the result, on the caller's stream


def test_waiting_on_a_failed_device_raises_and_closing_does_not(softgpu):
    lane = get_device("cuda:0").lane()
    x = lane.fetch(Buffer(random((1, 4, 4)), CPU))
    product, wait = lane.multiply(x, x)
    softgpu.fail(0)
    for blocking in (wait, lambda: lane.wait(product), lambda: lane.norms(x, 2)):
        with pytest.raises(DeviceError, match=r"cuda:0 failed.*IllegalAddress.*restart"):
            blocking()
    assert lane.device.failed and not any(get_device(f"cuda:{i}").failed for i in range(1, softgpu.devices))
    lane.close()


@pytest.mark.parametrize(
    ("status", "error"),
    [("CUBLAS_STATUS_ALLOC_FAILED", MemoryError), ("CUBLAS_STATUS_NOT_SUPPORTED", DeviceError)],
)
def test_an_error_that_spares_the_context_spares_the_device(gpu, monkeypatch, status, error):
    def refuse(*arguments):
        raise RuntimeError(status)

    lane, host = get_device("cuda:0").lane(), np.eye(4, dtype="f")[None]
    x = lane.fetch(Buffer(host, CPU))
    with monkeypatch.context() as patch, pytest.raises(error, match=f"cuda:0.*{status}"):
        patch.setattr(lane.device.xp.cuda.cublas, "gemmEx", refuse)
        lane.multiply(x, x)
    assert not lane.device.failed
    np.testing.assert_array_equal(lane.device.download(lane.multiply(x, x)[0]), host)
