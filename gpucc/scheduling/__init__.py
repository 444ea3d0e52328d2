"""Who runs what, and when. No matrices, threads or clock."""

from gpucc.scheduling.order import InOrder
from gpucc.scheduling.policies import POLICIES
from gpucc.scheduling.scheduler import Scheduler
from gpucc.scheduling.split import optimal_split
from gpucc.scheduling.state import WorkerView

__all__ = ["POLICIES", "InOrder", "Scheduler", "WorkerView", "optimal_split"]
