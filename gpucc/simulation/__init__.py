"""Drives the scheduler in virtual time."""

from gpucc.simulation.cluster import Arrivals, Cluster, Machine, Settings, Slowdown
from gpucc.simulation.summary import Summary, simulate

__all__ = ["Arrivals", "Cluster", "Machine", "Settings", "Slowdown", "Summary", "simulate"]
