"""The workers of a Dask cluster. Only the modules inside this package import Dask."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from gpucc.errors import SettingError
from gpucc.workers.base import WorkerPool

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["dask_workers"]


def dask_workers(client: Client) -> WorkerPool:
    """The workers of a ``distributed.Client``, for ``Engine``.

    The engine follows the cluster as workers join, leave and restart. Each needs this version of gpucc, and
    multiplies on its GPU if it has one. As a sequence, the result lists the workers present now.
    """
    # Whoever holds a Client has imported distributed.
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(client, distributed.Client):
        raise SettingError(
            f"dask_workers needs a distributed.Client, not {client!r}; "
            "pass distributed.Client(address) or cluster.get_client()"
        )
    if client.asynchronous:
        raise SettingError(
            "dask_workers blocks, so it cannot run on its client's event loop; use a client without "
            "asynchronous=True, or call dask_workers and the engine through asyncio.to_thread"
        )

    from gpucc.workers.dask.internals import client_status
    from gpucc.workers.dask.pool import DaskPool

    if (status := client_status(client)) != "running":
        raise SettingError(f"the Dask client's status is {status!r}; connect a new Client")
    return DaskPool(client)
