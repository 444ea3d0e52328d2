"""A client for a cluster that is named by a string, as on the command line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from gpucc.errors import SettingError, WorkersLostError

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10


@contextmanager
def open_cluster(cluster: str, workers: int = 4) -> Iterator[Client]:
    """Connect to a scheduler's address, or (``"local"``) start ``workers`` processes and stop them after."""
    if find_spec("distributed") is None:
        raise SettingError(
            'a cluster needs Dask; install the extra "dask": pip install ".[dask]" in a checkout'
        )
    if cluster == "local":
        from gpucc.workers.dask.local import local_cluster

        with local_cluster(workers) as client:
            yield client
        return

    from distributed import Client

    if not cluster.rpartition(":")[2].isdecimal():
        raise SettingError(f'cluster {cluster!r} is neither "local" nor an address like tcp://127.0.0.1:8786')
    try:
        client = Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise SettingError(f"cannot use {cluster!r} as a Dask scheduler's address: {error}") from error
    except OSError as error:
        raise WorkersLostError(
            f"no Dask scheduler answered at {cluster} within {CONNECT_SECONDS} s"
        ) from error
    with client:
        yield client
