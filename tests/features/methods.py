"""For each method, how a user comes by it, and what shows that it was taken."""

import itertools

import numpy as np

import gpucc
from tests.features.arithmetic import assert_both_bounds, gaussian
from tests.workers.clusters import PATIENCE

UNTOUCHED = 7.0  # what a fresh ``out`` holds


def simulated(count=3, **faults):
    """CPU workers, the first of which has these faults."""
    return [gpucc.SimulatedWorker("cpu", **faults), *(gpucc.SimulatedWorker("cpu") for _ in range(count - 1))]


def finished(job):
    """The result as a NumPy array, and the report."""
    c = job.result(PATIENCE)
    return c.get() if hasattr(c, "get") else c[...], job.report


class Method:
    name: str
    code = "auto"
    tight: int  # a memory_limit under which ``large_operands`` go in many pieces

    def __init__(self, folder):
        self._paths = (folder / f"{number}.zarr" for number in itertools.count())

    def workers(self):
        return [gpucc.Worker("cpu")]

    def engine(self, workers=None, **settings):
        return gpucc.Engine(workers or self.workers(), **{"code": self.code} | settings)

    def large_operands(self, rng):
        return gaussian(rng, (128, 256, 128))

    def operands(self, engine, a, b):
        return a, b

    def out(self, a, b):
        shape = *np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]
        return np.full(shape, UNTOUCHED, np.result_type(a, b))

    def arguments(self, engine, a, b, out=None):
        return *self.operands(engine, a, b), out

    def store(self, x):
        import zarr  # it would import CuPy before the software GPU is under it

        chunks = tuple(min(size, 64) for size in x.shape)
        return zarr.create_array(next(self._paths), data=x, chunks=chunks, compressors=None)

    def multiply(self, engine, a, b, out=None):
        """The product and its report, once it is sure that this method gave them."""
        arguments = self.arguments(engine, a, b, out)
        c, report = finished(engine.submit(*arguments))
        plan = engine.plan(*arguments)
        assert self.is_planned(plan) and self.is_reported(report, plan), f"{plan}\n{report}"
        return c, report

    def is_planned(self, plan):
        raise NotImplementedError

    def is_reported(self, report, plan):
        raise NotImplementedError

    def assert_out_after_an_early_end(self, out, a, b):
        assert (out == UNTOUCHED).all()


class Direct(Method):
    name, tight = "direct", 100_000

    def large_operands(self, rng):
        a, b = super().large_operands(rng)
        return a.astype(np.float32), b  # it needs working memory only to cast

    def is_planned(self, plan):
        return plan.direct and "Strassen" not in plan.note

    def is_reported(self, report, plan):
        return report.code is None and not report.tasks_issued and "Strassen" not in " ".join(report.notes)


class Strassen(Method):
    """The automatic route."""

    name, tight = "Strassen", 290_000

    def large_operands(self, rng):
        return gaussian(rng, (96, 256, 96), stack=(8,))  # its pieces leave room for the sums of blocks

    def is_planned(self, plan):
        return plan.direct and "Strassen" in plan.note

    def is_reported(self, report, plan):
        return report.code is None and "Strassen" in " ".join(report.notes)


class Coded(Method):
    name, code, tight = "coded", gpucc.PolyDot(2, 2), 500_000

    def workers(self):
        return simulated()

    def is_planned(self, plan):
        return plan.code == self.code

    def is_reported(self, report, plan):
        return report.code == self.code and report.tasks_used >= self.code.threshold


class StrassenCode(Coded):
    name, code = "Strassen", gpucc.Strassen(1)


class Resident(Method):
    name, tight = "resident", 200_000

    def workers(self):
        return simulated()

    def operands(self, engine, a, b):
        return engine.resident(a), b

    def is_planned(self, plan):
        return not plan.direct and "stripes" in plan.note

    def is_reported(self, report, plan):
        return report.code == plan.code


class Stored(Method):
    name, tight = "stored", 400_000

    def operands(self, engine, a, b):
        return self.store(a), self.store(b)

    def out(self, a, b):
        return self.store(super().out(a, b))

    def arguments(self, engine, a, b, out=None):
        return super().arguments(engine, a, b, self.out(a, b) if out is None else out)

    def is_planned(self, plan):
        return "reads" in str(plan)

    def is_reported(self, report, plan):
        return (report.code is None) == plan.direct

    def assert_out_after_an_early_end(self, out, a, b):
        assert "gpucc_unfinished" in _attributes(out)
        with self.engine(memory_limit=self.tight) as engine:
            assert_both_bounds(self.multiply(engine, a, b, out)[0], a, b)
        assert "gpucc_unfinished" not in _attributes(out)


def _attributes(array):
    """As another program would find them."""
    import zarr

    return zarr.open_array(array.store, mode="r").attrs


METHODS = {method.name: method for method in (Direct, Strassen, Coded, Resident, Stored)}
METHODS["Strassen code"] = StrassenCode
