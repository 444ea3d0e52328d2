"""The table of errors in docs/benchmarks.md: Gaussian input, redundancy 1.25, one of five workers hung."""

import logging

import numpy as np

import gpucc
from gpucc import Entangled, PolyDot, Systematic

N, JOBS = 500, 8
CODES = [Systematic(4), PolyDot(2, 2), PolyDot(2, 4), PolyDot(25, 2), PolyDot(10, 5), Entangled(10, 5)]


def worst(code: PolyDot | Entangled | Systematic, dtype: str) -> tuple[float, float, int]:
    """The relative Frobenius error, the entrywise error and the results used, each the worst of the jobs."""
    rng, outcomes = np.random.default_rng(0), []
    workers = [gpucc.SimulatedWorker(hang_after=0), *[gpucc.Worker()] * 4]
    for _ in range(JOBS):
        a, b = rng.standard_normal((2, N, N)).astype(dtype)
        with gpucc.Engine(workers, code=code, redundancy=1.25, policy="uniform") as engine:
            job = engine.submit(a, b)
        exact = a.astype(np.longdouble) @ b.astype(np.longdouble)
        error = (job.result() - exact).astype(float)
        scale = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
        frobenius = np.linalg.norm(error) / np.linalg.norm(exact.astype(float))
        outcomes.append((frobenius, (abs(error) / scale).max(), job.report.tasks_used))
    return tuple(map(max, zip(*outcomes, strict=True)))


logging.getLogger("gpucc").setLevel(logging.ERROR)
print("| Code | K | float64: Frobenius | entrywise | results | float32: Frobenius | entrywise | results |")
print("| --- |" + " ---: |" * 7)
for code in CODES:
    cells = ["{:.0e} | {:.0e} | {}".format(*worst(code, dtype)) for dtype in ("float64", "float32")]
    print(f"| `{code}` | {code.threshold} | {' | '.join(cells)} |", flush=True)
