"""A stream that really hangs: one of its products never ends, and all that would wait for it blocks."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from gpucc import (
    CapacityError,
    Engine,
    JobTimeoutError,
    PolyDot,
    Systematic,
    Uncoded,
    Worker,
    WorkersLostError,
)
from gpucc.devices import get_device
from tests.devices.products import assert_promise, exact_engine, gaussian, on_gpu
from tests.engine.tools import eventually
from tests.signals import ROOT

pytestmark = pytest.mark.timeout(120)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("gpucc.devices.cuda.streams.PATIENCE", 0.2)


def threads_of_ours():
    return {thread for thread in threading.enumerate() if thread.name.startswith("gpucc")}


@pytest.mark.parametrize("code", [PolyDot(1, 4), Systematic(4), Uncoded(4)], ids=str)
@pytest.mark.parametrize("where", ["device", "host"])
def test_jobs_go_on_without_the_stream_and_it_returns_when_it_wakes(softgpu, rng, code, where):
    a, b = gaussian(rng, 40, 40, 40)
    pair = on_gpu(a, b) if where == "device" else (a, b)
    with exact_engine([Worker("cuda:0")] * 3, code, reinforce=True) as engine:
        for _ in range(3):
            engine.matmul(*pair)
        softgpu.hold(after=2)
        results = [engine.matmul(*pair), *engine.map([pair] * 4)]
        assert softgpu.held() == 1
        eventually(lambda: [w.state for w in engine.stats().workers].count("overdue") == 1)
        results.append(engine.matmul(*pair))
        for c in results:
            assert_promise(c, a, b)
            c[...] = 7  # the tasks that hang must not write into what the caller has
        softgpu.release()
        eventually(lambda: all(w.state == "live" and not w.queued for w in engine.stats().workers))
        assert_promise(engine.matmul(*pair), a, b)
    assert all(bool((c == 7).all()) for c in results)


def test_tasks_of_many_launches_do_not_fill_its_queue_and_so_block_the_others(softgpu, rng):
    a, b = ((x / 30).astype("e") for x in gaussian(rng, 2, 1_100_000, 2))
    pair = on_gpu(a, b)
    with Engine([Worker("cuda:0")] * 2, code=Uncoded(2), policy="uniform") as engine:
        engine.matmul(*pair)
        softgpu.hold()
        c = engine.matmul(*pair)
        assert softgpu.held() == 1
        softgpu.release()
    np.testing.assert_allclose(c.get(), a.astype(float) @ b.astype(float), rtol=1e-3, atol=1e-3)


def test_a_resident_matrix_goes_on_without_the_stream(softgpu, rng):
    a, b = gaussian(rng, 48, 40, 4)
    x, y = on_gpu(a, b)
    with Engine([Worker("cuda:0", share=0.25)] * 4) as engine, engine.resident(x) as w:
        w @ y
        softgpu.hold()
        for _ in range(30):
            assert_promise(w @ y, a, b)
        assert softgpu.held() == 1


@pytest.mark.parametrize(
    ("limit", "error"), [({"timeout": 0.5}, JobTimeoutError), ({"patience": 0.1}, WorkersLostError)]
)
def test_a_job_whose_only_stream_hangs_raises_in_time(softgpu, rng, limit, error):
    pair = on_gpu(*gaussian(rng, 16, 16, 16))
    get_device("cuda:0")
    with Engine([Worker("cuda:0")], code=Systematic(2), **limit) as engine:
        softgpu.hold()
        with pytest.raises(error):
            engine.matmul(*pair)


def test_closing_leaves_only_the_thread_of_that_stream_and_the_gpu_still_serves(softgpu, rng):
    a, b = gaussian(rng, 16, 16, 16)
    pair, before = on_gpu(a, b), threads_of_ours()
    with exact_engine([Worker("cuda:0")] * 2, PolyDot(1, 2), reinforce=True) as engine:
        engine.matmul(*pair)
        softgpu.hold()
        engine.matmul(*pair)
    eventually(lambda: len(threads_of_ours() - before) == 1)
    for code in "auto", PolyDot(1, 2):
        with Engine([Worker("cuda:0")] * 2, code=code) as engine:
            assert_promise(engine.matmul(*pair), a, b)
    assert softgpu.held() == 1
    softgpu.release()
    eventually(lambda: not threads_of_ours() - before)


@pytest.mark.parametrize("bound", ["the card", "the pool's limit"])
def test_a_lack_of_memory_does_not_wait_for_the_stream(softgpu, rng, bound):
    """The pool's cache looks like room, but to free it would wait for the whole GPU."""
    small, (a, b) = gaussian(rng, 16, 16, 16), gaussian(rng, 128, 128, 128)
    with exact_engine([Worker("cuda:0")] * 2, Uncoded(2), reinforce=True) as engine:
        engine.matmul(*small)
        xp = get_device("cuda:0").xp
        with xp.cuda.Stream():
            xp.empty(4 << 20, np.uint8)  # cached for a stream that nobody uses
        softgpu.hold()
        assert_promise(engine.matmul(*small), *small)
        pool, room = xp.get_default_memory_pool(), 2 * a.nbytes
        if bound == "the card":
            softgpu.memory = softgpu.used_bytes() + room
        else:
            pool.set_limit(size=pool.total_bytes() + room)
        try:
            assert_promise(engine.matmul(a, b), a, b)
        except CapacityError as error:
            assert "one of its streams hangs" in str(error)
        assert softgpu.held() == 1
        softgpu.release()
        assert_promise(engine.matmul(a, b), a, b)


SCRIPT = """
import cupy, numpy as np, gpucc
from tests.softgpu.machine import Machine
a = cupy.asarray(np.random.default_rng(0).standard_normal((16, 16), "f"))
engine = gpucc.Engine([gpucc.Worker("cuda:0", share=0.5)] * 2, code=gpucc.PolyDot(1, 2), policy="uniform")
expected = cupy.matmul(a, a).get()
engine.matmul(a, a)
machine = Machine.of_this_command()
machine.hold()
print(np.allclose(engine.matmul(a, a).get(), expected, atol=1e-4), machine.held())
{ending}
raise SystemExit(3)
"""


@pytest.mark.parametrize("ending", ["", "engine.close()"])
def test_the_process_exits_with_its_own_status(softgpu, ending):
    command = [sys.executable, "-m", "tests.softgpu", sys.executable, "-c", SCRIPT.format(ending=ending)]
    environment = {name: value for name, value in os.environ.items() if name != "GPUCC_SOFTGPU"}
    environment.pop("PYTHONPATH", None)
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stdout.split()) == (3, ["True", "1"]), done.stderr
