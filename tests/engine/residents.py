"""Workers for resident matrices, whose faults and memory a test sets as it goes."""

from contextlib import contextmanager

import gpucc
from gpucc.devices import Buffer
from gpucc.workers.base import FreeMemory
from gpucc.workers.executor import _at_once
from tests.engine.tools import Scripted, _ScriptedExecutor


class Holder(Scripted):
    """It claims a steady speed, has ``free`` bytes, and refuses shards while it is ``full``."""

    def __init__(self, device="cpu", free=1 << 40, rate=1e6):
        super().__init__(device, self._answer)
        self.free, self.full, self.rate, self.fault = free, False, rate, None

    def _answer(self, outcome):
        return self.fault(outcome) if self.fault else outcome

    def _open(self):
        self.executor = _HolderExecutor(self)
        return self.executor


class _HolderExecutor(_ScriptedExecutor):
    def start(self, work):
        outcome = super().start(work)()
        return lambda: outcome._replace(seconds=work.flops / self._spec.rate)

    def free_memory(self):
        return _at_once(lambda: FreeMemory(self._spec.free, self))

    def hold(self, buffer):
        def refuse():
            raise MemoryError("full")

        return _at_once(refuse) if self._spec.full else super().hold(buffer)


def dying(outcome):
    raise RuntimeError("killed")


def lying(size, at=-1):
    def tamper(outcome):
        outcome.product.array.flat[at] += size
        return outcome

    return tamper


def misshapen(outcome):
    return outcome._replace(product=Buffer(outcome.product.array[:, 1:], outcome.product.device))


@contextmanager
def pool(count, device="cpu", **settings):
    workers = [Holder(device) for _ in range(count)]
    with gpucc.Engine(workers, **settings) as engine:
        yield engine, workers


def join(engine, worker):
    engine._session.runtime.pool.control().join(worker._open())


def held(engine):
    return [worker.bytes_held for worker in engine.stats().workers]


def sent(engine):
    return sum(worker.bytes_sent for worker in engine.stats().workers)


def product(engine, w, x):
    job = engine.submit(w, x)
    return job.result(), job.report
