"""SciPy's conjugate gradients and LSQR on one resident matrix, while Dask's worker processes are killed.

Run it as ``python solvers.py [picture.png]``. It needs the extras "dask" and "plots".
"""

import os
import signal
import sys
import time

import numpy as np
from distributed import Client, LocalCluster
from scipy.sparse.linalg import LinearOperator, cg, lsqr

import gpucc

KILLS = (30, 90)  # the iterations at which a worker is killed. Its nanny starts another


def system(n):
    """Symmetric and positive definite, with a condition number of about 80."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((n, n))
    return (noise + noise.T) / np.sqrt(8 * n) + 1.025 * np.eye(n), rng.standard_normal(n)


def solve(solver, w, b, client):
    """The solution, and the seconds of each iteration. Both solvers call ``matvec`` once in each."""
    victims, starts = list(client.run(os.getpid).values()), []

    def matvec(x):
        starts.append(time.perf_counter())
        if len(starts) - 1 in KILLS:
            os.kill(victims.pop(), signal.SIGKILL)
        return w @ x

    watched = LinearOperator(w.shape, matvec, w.rmatvec, dtype=w.dtype)  # the solvers would take w itself too
    x = cg(watched, b, rtol=1e-12)[0] if solver == "CG" else lsqr(watched, b, atol=1e-8, btol=1e-8)[0]
    return x, np.diff(starts)


def plot(times, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 3), layout="constrained")
    for axes, (solver, seconds) in zip(figure.subplots(1, 2, sharey=True), times.items(), strict=True):
        axes.plot(1e3 * seconds, linewidth=1)
        for kill in KILLS:
            line = axes.axvline(kill, color="tab:red", linestyle=":", zorder=0)
        axes.set(title=solver, xlabel="iteration", ylim=(0, 1100 * max(map(max, times.values()))))
    figure.axes[0].set_ylabel("milliseconds")
    axes.legend([line], ["a worker is killed"])
    figure.savefig(path)


if __name__ == "__main__":
    a, b = system(4000)
    cluster = LocalCluster(
        n_workers=6, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client, gpucc.Engine(gpucc.dask_workers(client)) as engine:
        w, times = engine.resident(a, survive=2), {}
        for solver in "CG", "LSQR":
            client.wait_for_workers(6)
            x, times[solver] = solve(solver, w, b, client)
            residual, seconds = np.linalg.norm(a @ x - b) / np.linalg.norm(b), times[solver]
            print(f"{solver}: {len(seconds)} iterations, relative residual {residual:.0e}", end="; ")
            print(f"median {1e3 * np.median(seconds):.0f} ms, slowest {1e3 * seconds.max():.0f} ms")
            time.sleep(5)  # for the new workers to be given their shards
        print(engine.stats())
    plot(times, sys.argv[1] if sys.argv[1:] else "solvers.png")
