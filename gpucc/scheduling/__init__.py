"""Who runs what, and when. No matrices, threads or clock."""

from gpucc.scheduling.model import Candidate, Delay
from gpucc.scheduling.order import InOrder
from gpucc.scheduling.planner import Option, drifted, rank
from gpucc.scheduling.policies import POLICIES
from gpucc.scheduling.scheduler import Scheduler
from gpucc.scheduling.split import optimal_split
from gpucc.scheduling.state import WorkerView
from gpucc.scheduling.tuning import Tuning

__all__ = [
    "POLICIES",
    "Candidate",
    "Delay",
    "InOrder",
    "Option",
    "Scheduler",
    "Tuning",
    "WorkerView",
    "drifted",
    "optimal_split",
    "rank",
]
