"""Shards that follow the pool, and stay within the workers' memory."""

import gc
import pickle
import tracemalloc
import weakref

import numpy as np
import pytest

import gpucc
from gpucc.methods.resident import placement
from tests.engine.residents import Holder, dying, held, join, pool, sent
from tests.engine.tools import assert_promise, eventually, gaussian


@pytest.fixture(autouse=True)
def soon(monkeypatch):
    for name in "ABSENT_SECONDS", "RETRY_SECONDS", "_JOINING_SECONDS":
        monkeypatch.setattr(placement, name, 0.05)
    monkeypatch.setattr("gpucc.methods.resident.attempts._PROBE_SECONDS", 0.01)


@pytest.fixture
def a(rng):
    return rng.standard_normal((96, 50))


def settles(engine, w, a, shares):
    """Right products all the while, until each worker holds so much of the matrix."""
    x = np.random.default_rng(0).standard_normal((a.shape[1], 2))

    def there():
        assert_promise(w @ x, a, x)
        return held(engine) == pytest.approx([share * a.nbytes for share in shares], rel=0.15)

    eventually(there)


def test_a_matrix_made_on_one_worker_spreads_and_then_shrinks_with_the_pool(a):
    with pool(1) as (engine, workers), engine.resident(a) as w:
        assert held(engine) == [a.nbytes]
        for _ in range(3):
            join(engine, Holder())
        settles(engine, w, a, [1 / 3] * 4)
        workers[0].fault = dying
        settles(engine, w, a, [0, 0.5, 0.5, 0.5])


def test_a_hung_workers_stripes_move_and_come_back_when_it_does(a):
    with pool(4) as (engine, workers), engine.resident(a) as w:
        workers[3].gate.clear()
        settles(engine, w, a, [0.5, 0.5, 0.5, 1 / 3])
        workers[3].gate.set()
        settles(engine, w, a, [1 / 3] * 4)


def test_stripes_follow_a_worker_that_slows_and_recovers(a, rng):
    x = rng.standard_normal((50, 2))

    def has(stripes):
        assert_promise(w @ x, a, x)
        return engine.plan(w, x).note.endswith(stripes)

    with pool(3) as (engine, workers), engine.resident(a) as w:
        for slower, stripes in (5.5, "11 11 2"), (100, "12 12 0"), (1, "8 8 8"):
            workers[2].rate = workers[0].rate / slower
            eventually(lambda stripes=stripes: has(stripes))


def test_a_matrix_that_does_not_fit_is_refused_before_anything_is_sent(a):
    workers = [Holder(free=a.nbytes * 2 // 5) for _ in range(3)]
    with gpucc.Engine(workers) as engine:
        with pytest.raises(gpucc.CapacityError, match=r"37\.5 KiB.*56\.25 KiB.*45 KiB.*pass survive=0"):
            engine.resident(a.astype(a.dtype.newbyteorder()), copy=False)  # of which no view would do
        with pytest.raises(gpucc.CapacityError, match=r"add workers.*or use a smaller dtype$"):
            engine.resident(a.astype(np.dtype(complex).newbyteorder()), copy=False)
        assert sent(engine) == 0
        assert_promise(engine.resident(a.T.copy(), survive=0) @ a, a.T, a)


def test_a_small_worker_is_given_only_what_it_has_room_for(a):
    workers = [Holder(), Holder(), Holder(), Holder(free=a.nbytes // 12)]
    with gpucc.Engine(workers) as engine, engine.resident(a.astype(a.dtype.newbyteorder()), copy=False):
        assert 0 < held(engine)[3] <= a.nbytes // 12


def test_a_worker_that_refuses_shards_is_passed_over_until_it_has_room(a):
    with pool(4) as (engine, workers):
        workers[1].full = True
        w = engine.resident(a)
        settles(engine, w, a, [0.5, 0, 0.5, 0.5])
        workers[1].full = False
        settles(engine, w, a, [1 / 3] * 4)


def test_releasing_or_dropping_it_frees_the_workers(a):
    with pool(3) as (engine, _):
        first, second = engine.resident(a), engine.resident(a, survive=0)
        assert sum(held(engine)) == 2.5 * a.nbytes
        first.release()
        eventually(lambda: sum(held(engine)) == a.nbytes)
        del second
        eventually(lambda: sum(held(engine)) == 0)


def test_a_refused_matrix_is_freed_without_the_collector(a):
    matrix = a.astype(a.dtype.newbyteorder())
    reference = weakref.ref(matrix)
    gc.disable()
    try:
        with gpucc.Engine([Holder(free=0), Holder(free=0)]) as engine:
            with pytest.raises(gpucc.CapacityError):
                engine.resident(matrix, copy=False)
            del matrix
            eventually(lambda: reference() is None)
    finally:
        gc.enable()


def test_without_a_copy_a_memory_map_is_read_in_place(rng, tmp_path):
    a, x = gaussian(rng, 2400, 1000, 2)
    np.save(tmp_path / "a.npy", a)
    with pool(3, verify=True) as (engine, workers):
        engine.resident(a[:50]).T @ x[:50]  # so that nothing more is imported
        tracemalloc.start()
        try:
            w = engine.resident(np.load(tmp_path / "a.npy", mmap_mode="r"), survive=0, copy=False)
            kept = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        assert kept < a.nbytes / 10
        workers[0].fault = dying
        assert_promise(w @ x, a, x)
        assert_promise(w.T @ a[:, :2], a.T, a[:, :2])


def test_a_matrix_that_changes_under_copy_false_is_refused(a):
    with pool(3) as (engine, _), engine.resident(a, copy=False) as w:
        a *= 2
        with pytest.raises(gpucc.GpuccError, match="has changed since"):
            w @ a[0]


def test_bad_options_and_pickling_name_their_remedy(a):
    with pool(2) as (engine, _):
        with pytest.raises(ValueError, match=r"survive.*-1"):
            engine.resident(a, survive=-1)
        with pytest.raises(ValueError, match="copy=None"):
            engine.resident(a, copy=None)
        with pytest.raises(TypeError, match="pass the array itself"):
            pickle.dumps(engine.resident(a))
