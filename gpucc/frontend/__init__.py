"""What users call: NumPy's rules for shapes, dtypes and ``out=``, exact integers, and jobs."""

from gpucc.frontend.default import matmul, use_engine
from gpucc.frontend.engine import Engine
from gpucc.frontend.job import Job

__all__ = ["Engine", "Job", "matmul", "use_engine"]
