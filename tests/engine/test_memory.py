import errno
import gc
import io
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import wait
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpucc
from gpucc import Engine, PolyDot, Systematic
from gpucc.devices import CPU
from tests.engine.tools import Scripted, assert_promise, eventually, gaussian, healthy, run

OBJECTS = 150_000  # bytes of Python's own, which no limit counts


def peak_of(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("code", [PolyDot(2, 2), Systematic(2)], ids=str)
@pytest.mark.parametrize("shape", [(70, 50, 61), (3, 4000, 2), (2000, 3, 5)])
def test_a_job_past_the_limit_is_tiled(device, rng, code, shape):
    pair = gaussian(rng, *shape)
    with Engine(healthy(device, 2), code=code, redundancy=1.25, memory_limit=60_000) as engine:
        plan = engine.plan(*pair)
        assert plan.pieces > 1
        assert plan.memory <= 60_000
        assert f"tiled into {plan.pieces} pieces" in run(engine, *pair).notes[0]


def test_the_limit_is_kept(rng):
    (a, b), limit = gaussian(rng, 700, 700, 700), 3 << 20
    with Engine(healthy("cpu", 2), code=PolyDot(2, 2), redundancy=1.25, memory_limit=limit) as engine:
        engine.matmul(a[:9, :9], b[:9, :9])
        assert peak_of(lambda: engine.matmul(a, b)) <= limit + a.nbytes


@pytest.mark.parametrize("code", ["auto", Systematic(2)], ids=str)
@pytest.mark.parametrize("types", ["bb", "ee", "fd", "bd", "?q", "qq", "fD", "gg"])
def test_the_limit_holds_for_every_pair_of_types(rng, code, types):
    def draw(shape, char):
        top = 2 if char == "?" else 2**40 if char == "q" else 3
        return rng.integers(-top, top, shape).astype(char)

    (a, b), limit = map(draw, [(8, 4000), (4000, 100)], types), 1 << 19
    with Engine(healthy("cpu", 2), code=code, memory_limit=limit) as engine:
        assert_array_equal(engine.matmul(a, b), expected := a @ b, strict=True)
        assert engine.plan(a, b).memory <= limit
        assert peak_of(lambda: engine.matmul(a, b)) <= limit + expected.nbytes + OBJECTS


@pytest.mark.parametrize("code", ["auto", PolyDot(1, 2)], ids=str)
def test_stacks_that_cannot_be_viewed_as_one_matrix_are_not_copied_whole(rng, code):
    a, b = rng.standard_normal((6, 40, 500))[::2, ::2].astype("f"), rng.standard_normal((4, 1, 500, 90))
    out, limit = np.empty((4, 3, 20, 90)), 1 << 19
    with Engine(healthy("cpu", 2), code=code, memory_limit=limit) as engine:
        engine.matmul(a, b)
        assert peak_of(lambda: engine.matmul(a, b, out=out)) <= limit + OBJECTS
    assert_allclose(out, a @ b, atol=1e-11)


@pytest.mark.parametrize("code", ["auto", Systematic(2)], ids=str)
@pytest.mark.parametrize("dtype", ["d", "e", "i"])
def test_out_may_be_a_memory_map_far_larger_than_the_limit(rng, tmp_path, code, dtype):
    (a, b), limit = (rng.integers(-9, 9, shape).astype(dtype) for shape in [(900, 16), (16, 800)]), 1 << 19
    out = np.memmap(tmp_path / "c", dtype, "w+", shape=(900, 800))
    with Engine(healthy("cpu", 2), code=code, memory_limit=limit) as engine:
        engine.matmul(a[:9], b)
        for multiply in engine.matmul, lambda *arguments: engine.submit(*arguments).result():
            out[...] = 0
            assert peak_of(partial(multiply, a, b, out)) <= limit + OBJECTS
            assert_array_equal(out, a.astype(float) @ b)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
def test_out_may_be_larger_than_the_heap(tmp_path):
    script = """
import resource, sys, numpy as np, psutil, gpucc
a = np.random.default_rng(0).standard_normal((4000, 8))
engines = [gpucc.Engine([gpucc.Worker("cpu")], code=code) for code in ("auto", gpucc.Uncoded(2))]
for engine in engines:
    engine.submit(a[:500], a[:500].T.copy()).result()
out = np.memmap(sys.argv[1], float, "w+", shape=(4000, 4000))
cap = psutil.Process().memory_info().data + (100 << 20)
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
for scale, engine in enumerate(engines, 2):
    engine.matmul(scale * a, a.T, out=out)
    print(np.allclose(out[::97], scale * a[::97] @ a.T))
"""
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "c"], text=True) == "True\n" * 2


def test_out_is_untouched_if_a_late_piece_fails_and_may_be_an_operand(rng):
    a, b = gaussian(rng, 90, 90, 90)
    out, settings = a.copy(), {"code": Systematic(2), "memory_limit": 60_000}
    with Engine([gpucc.SimulatedWorker("cpu", fail_after=17)], **settings) as engine:
        assert engine.plan(a, b, out).pieces > 4
        with pytest.raises(gpucc.WorkersLostError):
            engine.matmul(a, b, out=out)
    assert_array_equal(out, a)
    for code in "auto", Systematic(2):
        with Engine(healthy("cpu", 2), **settings | {"code": code}) as engine:
            out[...] = a
            assert_promise(engine.matmul(out, b, out=out), a, b)


def test_a_full_disk_is_named_and_leaves_out_untouched(rng, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    out = np.zeros((90, 90))
    with Engine(healthy("cpu", 2), code=Systematic(2), memory_limit=60_000) as engine:
        with pytest.raises(gpucc.CapacityError, match=r"No space left.*TMPDIR"):
            engine.matmul(*gaussian(rng, 90, 90, 90), out=out)
        assert not out.any()


def test_a_direct_product_needs_no_room_on_disk_unless_out_is_an_operand(rng, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=1000))
    a, b = gaussian(rng, 90, 90, 90)
    expected = a @ b
    with Engine(healthy("cpu", 1), memory_limit=20_000) as engine:
        job = engine.submit(a, b, np.zeros((90, 90)))
        np.testing.assert_allclose(job.result(), expected, atol=1e-12)
        assert "into out at once" in " ".join(job.report.notes) and job.report.code is None
        np.testing.assert_allclose(engine.matmul(a, b, a), expected, atol=1e-12)


def test_a_wider_out_takes_no_more_working_memory(rng):
    a, b = (x.astype(np.float32) for x in gaussian(rng, 1500, 20, 1500))
    out = np.zeros((1500, 1500), complex)
    with Engine(healthy("cpu", 1), memory_limit=(limit := 4 << 20)) as engine:
        tracemalloc.start()
        engine.matmul(a, b, out)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak <= 1.25 * limit
    np.testing.assert_allclose(out, a @ b, atol=1e-4)


def test_small_integers_fit_a_limit_that_their_limbs_together_would_not(rng):
    a, b = rng.integers(-(2**63), 2**63 - 1, (2, 150, 150))
    with Engine(healthy("cpu", 2), code=Systematic(2), memory_limit=12_000) as engine:
        assert engine.plan(a, b).memory <= 12_000


def test_a_limit_that_nothing_fits_in_is_refused(rng):
    with (
        Engine(healthy("cpu", 2), code=PolyDot(2, 2), memory_limit=10) as engine,
        pytest.raises(gpucc.CapacityError, match=r"10 bytes.*raise memory_limit"),
    ):
        engine.matmul(*gaussian(rng, 20, 20, 20))


def test_a_result_past_available_memory_is_refused_at_once(rng):
    column = np.ones((3_000_000, 1))
    with Engine(healthy("cpu", 2), code=PolyDot(2, 2)) as engine:
        with pytest.raises(gpucc.CapacityError, match=r"TiB.*available"):
            engine.matmul(column, column.T)
        run(engine, *gaussian(rng, 8, 8, 8))


def test_jobs_that_do_not_fit_together_take_turns(rng):
    worker, pair = Scripted("cpu"), gaussian(rng, 32, 32, 32)
    with Engine(healthy("cpu", 1), code=PolyDot(1, 2), redundancy=1) as engine:
        need = engine.plan(*pair).memory
    with Engine([worker], code=PolyDot(1, 2), redundancy=1, memory_limit=need * 3 // 2) as engine:
        worker.gate.clear()
        jobs = [engine.submit(*pair) for _ in range(3)]
        eventually(lambda: len(engine._session.runtime.budget._claims) == 3 and worker.entered.is_set())
        assert engine.stats().jobs_running == 1
        worker.gate.set()
        wait(jobs)
    for job in jobs:
        assert_promise(job.result(), *pair)


@pytest.mark.parametrize("code", [PolyDot(1, 3), Systematic(3)], ids=str)
def test_a_stream_leaves_nothing_behind_even_with_a_worker_hung(rng, code):
    workers, pair = (
        [gpucc.SimulatedWorker("cpu", hang_after=2), *healthy("cpu", 2)],
        gaussian(rng, 48, 48, 48),
    )

    def held_after(jobs):
        for _ in engine.map([pair] * jobs):
            pass
        engine.stats()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    with Engine(workers, code=code, redundancy=1) as engine:
        held_after(20)
        tracemalloc.start()
        try:
            before, after = held_after(20), held_after(150)
        finally:
            tracemalloc.stop()
    assert after - before <= 20 * pair[0].nbytes  # the bounded cache of weights may still be filling


def test_closing_gives_back_the_pooled_buffers(rng):
    with Engine(healthy("cpu", 2), code=PolyDot(1, 2)) as engine:
        run(engine, *gaussian(rng, 300, 300, 300))
        eventually(CPU.pool.idle_bytes)
    assert CPU.pool.idle_bytes() == 0
