"""Resident matrices: on workers of mixed speeds, through faults, and against copies on a slow link."""

from gpucc.benchmark.resident import link, speeds, storage

SCENARIOS = {
    "resident-speeds": speeds.speeds,
    "resident-storage": storage.storage,
    "resident-link": link.link,
}
