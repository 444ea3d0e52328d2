"""Drives the scheduler in real time: jobs, memory, reports.

The caller's thread plans, scans the operands, waits, decodes and checks (``runtime``, ``fusion``). One
control thread owns the scheduler and each job's bookkeeping (``control``, ``product``). Each worker's thread
encodes what its next task lacks (``operand``) and multiplies. They meet only through queues.
"""

from gpucc.engine.pinned import Pinned
from gpucc.engine.plan import Plan, Shape
from gpucc.engine.reports import Report, Stats, TaskRecord, WorkerStats
from gpucc.engine.runtime import Runtime
from gpucc.engine.ticket import Ticket

__all__ = ["Pinned", "Plan", "Report", "Runtime", "Shape", "Stats", "TaskRecord", "Ticket", "WorkerStats"]
