"""A stream of products on mixed workers: fast, slow, erratic, and one that hangs."""

import numpy as np

import gpucc

rng = np.random.default_rng(0)
pairs = [rng.standard_normal((2, 256, 256)) for _ in range(24)]

workers = {
    "fast": gpucc.SimulatedWorker(gflops=1.0),
    "slow": gpucc.SimulatedWorker(gflops=0.1),
    "erratic": gpucc.SimulatedWorker(gflops=0.5, jitter=0.5, seed=0),
    "hangs": gpucc.SimulatedWorker(gflops=1.0, hang_after=5),
}
with gpucc.Engine(list(workers.values()), code=gpucc.PolyDot(1, 3), redundancy=1.25) as engine:
    print(engine.plan(*pairs[0]))
    errors = [
        np.linalg.norm(c - a @ b) / np.linalg.norm(a @ b)
        for c, (a, b) in zip(engine.map(pairs), pairs, strict=True)
    ]
    tasks = {name: worker.done for name, worker in zip(workers, engine.stats().workers, strict=True)}

print(f"{len(errors)} products, worst relative error {max(errors):.1e}")
print("tasks finished:", ", ".join(f"{name} {count}" for name, count in tasks.items()))
