"""Wherever and whenever numpy.matmul works, so does gpucc. Most of these need a process of their own."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpucc
from gpucc.codes.polynomial import PolynomialScheme
from tests.engine.tools import in_time
from tests.signals import ROOT

PRELUDE = """
import atexit, os, signal, sys, threading, time
import numpy as np
a = np.random.default_rng(0).standard_normal((40, 40))
expected = a @ a
def check(c):
    os.write(1, b"right " if np.abs(c - expected).max() < 1e-10 else b"wrong ")
def coded():
    import gpucc
    return gpucc.Engine([gpucc.Worker("cpu")] * 2, code=gpucc.PolyDot(2, 2))
def every_way(engine):
    check(engine.matmul(a, a))
    check(engine.submit(a, a).result())
    check(next(engine.map([(a, a)])))
    engine.stats()
    engine.close()
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + script], cwd=ROOT, capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


STAGES = {
    "at exit, after gpucc's own hook": """
atexit.register(lambda: every_way(used) or every_way(coded()))
used = coded()
used.matmul(a, a)
""",
    "at exit, before it": """
import gpucc
atexit.register(lambda: every_way(coded()) or every_way(coded()))
""",
    "in a thread that outlives the main one": """
import gpucc
def late():
    threading.main_thread().join()
    every_way(coded()), every_way(coded())
threading.Thread(target=late).start()
""",
    "while modules are torn down": """
class Last:
    def __del__(self):
        every_way(self.used), every_way(self.unused)
last = Last()
last.used, last.unused = coded(), coded()
last.used.submit(a, a).result(), np.abs(a).max()
""",
    "where no thread may start": """
import _thread, gpucc
def refuse(*arguments):
    raise RuntimeError("can't start new thread")
threading.Thread.start = _thread.start_new_thread = refuse
every_way(coded()), every_way(coded())
""",
}


@pytest.mark.parametrize("stage", STAGES)
def test_products_work_at_any_stage_of_the_interpreters_life(stage):
    assert run(STAGES[stage]) == ["right"] * 6


@posix
@pytest.mark.parametrize("waiting", ["engine.matmul(a, a)", "engine.submit(a, a).result()"])
@pytest.mark.parametrize("then", ["sys.exit(0)", "check(gpucc.matmul(a, a))"])
def test_a_signal_handler_may_close_the_engine_that_it_interrupts(waiting, then):
    script = f"""
import gpucc
from tests.signals import signalled
class Signalling(gpucc.SimulatedWorker):
    def _pause(self, rng, seconds):
        if not handled.is_set():
            entered.set()
            handled.wait()
        return 0.0
def stop(*_):
    engine.close()
    handled.set()
    {then}
handled, engine = threading.Event(), gpucc.Engine([Signalling("cpu")], code=gpucc.Uncoded(2))
entered = threading.Event()
with signalled(entered.is_set, signal.SIGTERM, stop):
    check({waiting})
"""
    assert run(script) == ([] if "exit" in then else ["right"] * 2)


def test_closing_is_safe_at_every_step_of_a_product():
    a = np.arange(16.0).reshape(4, 4) / 7

    def closed_at(step):
        steps = iter(range(10**6))

        def profile(frame, event, argument):
            if event == "call" and next(steps) == step:
                engine.close()  # as a signal handler would

        engine = gpucc.Engine([gpucc.Worker("cpu")] * 2, code=gpucc.Uncoded(2), memory_limit=1 << 20)
        try:
            sys.setprofile(profile)
            assert_allclose(engine.matmul(a, a), a @ a)
        except gpucc.GpuccError as error:
            assert "closed" in str(error)
        finally:
            sys.setprofile(None)
            engine.close()

    for step in range(0, 600, 5):
        closed_at(step)


def test_ctrl_c_at_any_step_of_a_first_product_leaves_no_thread_behind():
    script = """
import gc, itertools
def interrupted_at(step):
    def profile(frame, event, argument):
        starting = "gpucc" in frame.f_code.co_filename and frame.f_code.co_name in ("control", "start")
        if starting and next(steps) == step:
            raise KeyboardInterrupt
    steps = itertools.count()
    with coded() as engine:
        try:
            sys.setprofile(profile)
            engine.matmul(a, a)
            return False
        except KeyboardInterrupt:
            return step % 2 or np.allclose(engine.matmul(a, a), expected)
        finally:
            sys.setprofile(None)
gc.disable()
print(sum(itertools.takewhile(bool, map(interrupted_at, itertools.count()))) > 10, flush=True)
while any(thread.name.startswith("gpucc") for thread in threading.enumerate()):
    time.sleep(0.01)
"""
    assert run(script) == ["True"]


def test_the_timeout_holds_while_a_large_code_is_being_solved(monkeypatch):
    solve, released = PolynomialScheme.solve, threading.Event()
    a = np.ones((30, 30)) / 3
    with gpucc.Engine([gpucc.Worker("cpu")], code=gpucc.PolyDot(1, 13), redundancy=1.3, timeout=3) as engine:
        in_time(lambda: engine.plan(a, a))
        # It stands for a dense solve, which no deadline or signal can interrupt.
        monkeypatch.setattr(PolynomialScheme, "solve", lambda *args: released.wait(60) and solve(*args))
        monkeypatch.setattr(PolynomialScheme, "points", lambda self, count: range(1, count + 1))
        began = time.monotonic()
        with pytest.raises(gpucc.JobTimeoutError, match="timeout=3"):
            engine.matmul(a, a)
        assert time.monotonic() - began < 50
        released.set()
