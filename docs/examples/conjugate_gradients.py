"""Solve A x = b by SciPy's conjugate gradients, on a resident matrix, while a worker dies midway."""

import numpy as np
from scipy.sparse.linalg import cg

import gpucc

rng = np.random.default_rng(0)
points = rng.random(400)
a = np.exp(-(np.subtract.outer(points, points) ** 2) / 0.01) + 0.5 * np.eye(400)  # kernel ridge regression
b = np.sin(9 * points)

workers = [gpucc.SimulatedWorker(fail_after=10), gpucc.SimulatedWorker(), gpucc.SimulatedWorker()]
engine = gpucc.Engine(workers, code=gpucc.Polynomial((4, 1)), redundancy=1.5, policy="uniform")
with engine, engine.resident(a) as w:
    steps = []
    x, info = cg(w, b, rtol=1e-10, callback=steps.append)
    states = [worker.state for worker in engine.stats().workers]

residual = np.linalg.norm(a @ x - b) / np.linalg.norm(b)
print(f"{len(steps)} iterations, relative residual {residual:.1e}, workers: {', '.join(states)}")
