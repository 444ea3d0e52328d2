"""The ``--cluster`` option, shared by the commands that take it."""

from gpucc.workers.dask.connect import open_cluster

__all__ = ["open_cluster"]
