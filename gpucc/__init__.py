"""Coded matrix multiplication on workers that differ in speed, stall or die.

The names listed here are the public interface. Everything in the subpackages is private.
"""

from gpucc._version import __version__
from gpucc.codes import Entangled, MatDot, PolyDot, Polynomial, Strassen, Systematic, Uncoded
from gpucc.errors import (
    AccuracyError,
    CapacityError,
    DeviceError,
    GpuccError,
    JobTimeoutError,
    SettingError,
    WorkersLostError,
)
from gpucc.frontend import (
    Engine,
    Job,
    check,
    dot,
    einsum,
    matmul,
    tensordot,
    torch_mode,
    transpose,
    use_engine,
)
from gpucc.scheduling import Tuning, optimal_split
from gpucc.workers.dask import dask_workers
from gpucc.workers.local import Worker
from gpucc.workers.simulated import SimulatedWorker

__all__ = [
    "AccuracyError",
    "CapacityError",
    "DeviceError",
    "Engine",
    "Entangled",
    "GpuccError",
    "Job",
    "JobTimeoutError",
    "MatDot",
    "PolyDot",
    "Polynomial",
    "SettingError",
    "SimulatedWorker",
    "Strassen",
    "Systematic",
    "Tuning",
    "Uncoded",
    "Worker",
    "WorkersLostError",
    "__version__",
    "check",
    "dask_workers",
    "dot",
    "einsum",
    "matmul",
    "optimal_split",
    "tensordot",
    "torch_mode",
    "transpose",
    "use_engine",
]
