"""Carries out a plan in real time.

Begin with ``multiply``, a product's way. The caller's thread plans, reads, decodes, checks and writes.
The ``coordinator`` owns the scheduler and the jobs' bookkeeping, on the threads of ``control``. Each worker's
thread encodes what its next task lacks (``encoder``) and multiplies. They meet only through queues.
"""

from gpucc.engine.context import Context
from gpucc.engine.multiply import multiply
from gpucc.engine.operand import Operand, Problem, ResidentMatrix, ResidentOperand
from gpucc.engine.output import Output
from gpucc.engine.reports import Report, Stats, TaskRecord, Trace, WorkerStats
from gpucc.engine.runtime import Runtime
from gpucc.engine.stack import Stack

__all__ = [
    "Context",
    "Operand",
    "Output",
    "Problem",
    "Report",
    "ResidentMatrix",
    "ResidentOperand",
    "Runtime",
    "Stack",
    "Stats",
    "TaskRecord",
    "Trace",
    "WorkerStats",
    "multiply",
]
