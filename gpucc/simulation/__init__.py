"""Drives the scheduler in virtual time."""

from gpucc.simulation.cluster import Arrivals, Cluster, Machine, Slowdown, StudySettings
from gpucc.simulation.summary import Summary, simulate

__all__ = ["Arrivals", "Cluster", "Machine", "Slowdown", "StudySettings", "Summary", "simulate"]
