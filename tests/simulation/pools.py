"""Small clusters whose behaviour can be worked out by other means."""

from gpucc.delay.model import Candidate
from gpucc.simulation import Arrivals, Cluster, Machine
from gpucc.simulation.cluster import StudySettings
from gpucc.simulation.summary import run_once


def job(tasks, **costs):
    """One operation in all, so a machine of rate r takes 1/r over it."""
    return (Candidate(tasks, tasks, tasks, 1 / tasks, **costs),)


def run(machines, codes, arrivals, *settings, **options):
    return run_once(Cluster(tuple(machines), codes, arrivals, **options), StudySettings(*settings))


def steady(*rates):
    return [Machine(rate) for rate in rates]


def singly(jobs):
    return Arrivals(jobs, in_flight=1)
