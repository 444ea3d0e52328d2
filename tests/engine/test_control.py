"""The control loop, whose turn passes between threads."""

import logging
import threading
import time

import numpy as np

from gpucc import Engine, SimulatedWorker, Uncoded
from gpucc.scheduling import Scheduler
from gpucc.tasks.control import Control


def test_the_thread_ends_even_if_it_is_stopped_long_after_an_alarm():
    control, release = Control(Scheduler(), 0), threading.Event()

    control.start()

    def fall_behind():
        release.wait()
        control.coordinator.scheduler.deadline = time.perf_counter() - 1

    control.post(fall_behind)
    control.stop()
    control.coordinator.scheduler.handle = lambda event, now: []  # so that the deadline stays in the past
    release.set()
    control._daemon.thread.join(10)
    assert not control._daemon.thread.is_alive()


def test_a_log_handler_may_ask_the_engine_from_a_workers_thread():
    answers, overdue = [], threading.Event()

    class Asking(logging.Handler):
        def emit(self, record):
            if "is overdue" in record.getMessage():
                overdue.set()
            if "answers again" in record.getMessage():
                answers.append(engine.stats())

    class Stalling(SimulatedWorker):
        tasks = iter(range(10**6))

        def _pause(self, rng, seconds):
            if next(self.tasks) == 2:
                overdue.wait(20)
            return 0.0

    log, handler = logging.getLogger("gpucc"), Asking()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with Engine([Stalling("cpu")], code=Uncoded(2), timeout=30) as engine:
            assert (engine.matmul(np.eye(4), np.eye(4)) == np.eye(4)).all()
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    assert answers
