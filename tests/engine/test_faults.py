import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import gpucc
from gpucc import Engine, PolyDot, SimulatedWorker, Systematic, Uncoded, Worker
from gpucc.workers.base import TaskTooLarge
from tests.engine.tools import Scripted, assert_promise, eventually, gaussian, healthy, in_time, run
from tests.signals import ROOT, signalled

POLICIES = ["uniform", "optimal", "adaptive"]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("code", [PolyDot(2, 2), Systematic(3), Uncoded(3)], ids=str)
def test_one_live_worker_is_enough_at_redundancy_one(device, rng, code, policy):
    workers = [SimulatedWorker(device, hang_after=1), SimulatedWorker(device, fail_after=1), Worker(device)]
    pairs = [gaussian(rng, 12, 10, 9) for _ in range(4)]
    with Engine(workers, code=code, redundancy=1, policy=policy) as engine:
        for c, pair in zip(engine.map(pairs), pairs, strict=True):
            assert_promise(c, *pair)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_hung_worker_hangs_nothing_even_without_purging_or_reinforcing(rng, policy):
    workers = [SimulatedWorker("cpu", hang_after=0), Worker("cpu")]
    with Engine(workers, code=PolyDot(1, 2), redundancy=1, policy=policy, purge=False, reinforce=False) as e:
        assert run(e, *gaussian(rng, 8, 8, 8)).tasks_per_worker[0] == 0


def test_the_loss_of_every_worker_says_who_did_what(device, rng):
    workers = [SimulatedWorker(device, fail_after=count) for count in (1, 2)]
    with Engine(workers, code=PolyDot(2, 2)) as engine:
        with pytest.raises(gpucc.WorkersLostError) as raised:
            engine.matmul(*gaussian(rng, 8, 8, 8))
        assert "3 of the 12 results" in str(raised.value)
        assert "finished 2 tasks; lost: RuntimeError: simulated failure" in str(raised.value)
        with pytest.raises(gpucc.WorkersLostError):
            engine.matmul(*gaussian(rng, 8, 8, 8))


def test_an_automatic_plan_says_so_too(rng):
    with Engine([SimulatedWorker("cpu", fail_after=0)]) as engine:
        for _ in range(2):
            with pytest.raises(gpucc.WorkersLostError, match="simulated failure"):
                engine.matmul(*gaussian(rng, 200, 200, 200))


def test_tasks_that_a_worker_has_no_room_for_go_to_another_until_none_has(rng):
    def refuse(outcome):
        raise TaskTooLarge("it is full")

    a, b = gaussian(rng, 40, 30, 20)
    full, roomy = Scripted("cpu", refuse), Scripted("cpu")
    with Engine([full, roomy], code=gpucc.Uncoded(2), policy="uniform") as engine:
        assert run(engine, a, b).tasks_per_worker[0] == 0
        assert full.entered.is_set() and engine.stats().workers[0].state != "lost"
        roomy.tamper = refuse
        with pytest.raises(gpucc.CapacityError):
            engine.matmul(a, b)


def test_a_job_gives_up_when_every_worker_hangs(rng):
    with (
        Engine([SimulatedWorker("cpu", hang_after=1)] * 2, code=PolyDot(2, 2), patience=0.1) as engine,
        pytest.raises(gpucc.WorkersLostError, match="no answer to its task"),
    ):
        engine.matmul(*gaussian(rng, 8, 8, 8))


def test_a_timeout_says_who_did_what_and_the_engine_goes_on(device, rng):
    worker, (a, b) = Scripted(device), gaussian(rng, 8, 8, 8)
    with Engine([Worker(device)], code=Uncoded(1)) as engine:
        run(engine, a, b)  # so that loading the device does not use up the time
    with Engine([worker], code=Uncoded(1), timeout=1.5) as engine:
        worker.gate.clear()
        with pytest.raises(gpucc.JobTimeoutError, match=r"(?s)timeout=1.5.*worker 0.*finished 0 tasks"):
            engine.matmul(a, b)
        worker.gate.set()
        in_time(lambda: run(engine, a, b))


def test_a_stalled_worker_cannot_write_into_a_delivered_result(device, rng):
    def scribble(outcome):
        outcome.product.array[...] = np.nan
        return outcome

    stalled, (a, b) = Scripted(device, scribble), gaussian(rng, 12, 12, 12)
    stalled.gate.clear()
    with Engine([stalled, *healthy(device, 2)], code=Systematic(3), policy="uniform") as engine:
        c = engine.matmul(a, b)
        stalled.gate.set()
        eventually(lambda: stalled.finished)
        assert_promise(c, a, b)


def test_a_worker_that_answers_again_is_taken_back_and_both_are_logged(rng, caplog):
    caplog.set_level(logging.INFO, "gpucc")
    stalled, pair = Scripted("cpu"), gaussian(rng, 12, 12, 12)
    with Engine([stalled, Worker("cpu")], code=Systematic(3), policy="uniform") as engine:
        run(engine, *pair)
        stalled.gate.clear()
        run(engine, *pair)
        eventually(lambda: engine.stats().workers[0].state == "overdue")
        stalled.gate.set()
        eventually(lambda: engine.stats().workers[0].state == "live")
        eventually(lambda: run(engine, *pair).tasks_per_worker[0] > 0)
    assert "worker 0 (cpu) is overdue" in caplog.text
    assert "worker 0 (cpu) answers again" in caplog.text


def test_a_lost_worker_is_logged_and_shown(rng, caplog):
    with Engine(
        [SimulatedWorker("cpu", fail_after=0), Worker("cpu")], code=PolyDot(1, 2), policy="uniform"
    ) as e:
        run(e, *gaussian(rng, 8, 8, 8))
        eventually(lambda: [worker.state for worker in e.stats().workers] == ["lost", "live"])
    assert "worker 0 (cpu) is lost: RuntimeError" in caplog.text


def test_a_worker_out_of_memory_gets_smaller_tiles_and_stays(rng):
    def small_only(outcome):
        if outcome.product.array.size > 200:
            raise MemoryError("no room")
        return outcome

    with Engine([Scripted("cpu", small_only)], code=PolyDot(1, 2)) as engine:
        assert "tiled" in run(engine, *gaussian(rng, 40, 40, 40)).notes[0]


def test_cancelling_a_stuck_job_leaves_the_engine_usable(device, rng):
    worker, pair = Scripted(device), gaussian(rng, 8, 8, 8)
    worker.gate.clear()
    with Engine([worker], code=PolyDot(2, 2)) as engine:
        job = engine.submit(*pair)
        assert worker.entered.wait(60)
        assert job.cancel()
        eventually(lambda: engine.stats().jobs_running == 0)
        worker.gate.set()
        run(engine, *pair)
        assert worker.finished <= 1 + 14


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_leaves_the_engine_usable(device, rng):
    worker, (a, b) = Scripted(device), gaussian(rng, 8, 8, 8)
    worker.gate.clear()
    with Engine([worker], code=PolyDot(2, 2)) as engine:
        with pytest.raises(KeyboardInterrupt), signalled(worker.entered.is_set):
            engine.matmul(a, b)
        worker.gate.set()
        assert_promise(engine.matmul(a, b), a, b)


def test_closing_does_not_wait_for_hung_workers(device, rng):
    with Engine([SimulatedWorker(device, hang_after=0)], code=Uncoded(2)) as engine:
        job = engine.submit(*gaussian(rng, 8, 8, 8))
    assert isinstance(job.exception(), gpucc.WorkersLostError)


def test_the_interpreter_exits_with_an_open_engine_and_a_hung_worker():
    program = """
import gpucc, numpy as np
workers = [gpucc.SimulatedWorker("cpu", hang_after=0), gpucc.Worker("cpu")]
engine = gpucc.Engine(workers, code=gpucc.Uncoded(2))
print(engine.matmul(np.ones((4, 4)), np.ones((4, 4))).sum())
stuck = gpucc.Engine(workers[:1], code=gpucc.Uncoded(2))
job = stuck.submit(np.ones((4, 4)), np.ones((4, 4)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "64.0\n")
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_while_the_kernels_load_does_no_lasting_harm():
    program = """
import sys, threading, gpucc, numpy as np
from tests.signals import signalled

class Interrupter:
    def find_spec(self, name, path, target=None):
        if name == "numba.core.types":
            loading.set()
            taken.wait(60)

loading = threading.Event()
sys.meta_path.insert(0, Interrupter())
engine, a = gpucc.Engine([gpucc.Worker("cpu")], code=gpucc.PolyDot(2, 2)), np.ones((4, 4))
try:
    with signalled(loading.is_set) as taken:
        engine.matmul(a, a)
except KeyboardInterrupt:
    print(round(engine.matmul(a, a).sum()))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True, timeout=120) == "64\n"
    )
