"""A client for a cluster that is named by a string, as on the command line."""

from __future__ import annotations

import asyncio
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from gpucc.errors import SettingError, WorkersLostError

if TYPE_CHECKING:
    from distributed import Client, Security

CONNECT_SECONDS = 10  # guessed
_ENCRYPTED = ("tls://", "wss://")
_CERTIFICATES = "distributed.comm.tls.ca-file, .client.cert and .client.key in Dask's configuration"


@contextmanager
def open_cluster(cluster: str, workers: int = 4, threads: int | None = None) -> Iterator[Client]:
    """Connect to a scheduler's address, or (``"local"``) start ``workers`` processes and stop them after."""
    if find_spec("distributed") is None:
        raise SettingError(
            'a cluster needs Dask; install the extra "dask": pip install ".[dask]" in a checkout'
        )
    if cluster == "local":
        from gpucc.workers.dask.local import local_cluster

        with local_cluster(workers, threads_per_worker=threads) as client:
            yield client
        return

    from distributed import Client

    from gpucc.workers.dask.link import result_of

    if not cluster.rpartition(":")[2].isdecimal():
        raise SettingError(f'cluster {cluster!r} is neither "local" nor an address like tcp://127.0.0.1:8786')
    try:
        # A client that fails to connect takes twice its timeout to close, and hides the cause.
        security = _security_for(cluster)
        result_of(_knock(cluster, security))
        client = Client(cluster, timeout=CONNECT_SECONDS, security=security, set_as_default=False)
    except SettingError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise SettingError(f"cannot use {cluster!r} as a Dask scheduler's address: {error}") from error
    except OSError as error:
        raise WorkersLostError(
            f"no Dask scheduler answered at {cluster} within {CONNECT_SECONDS} s"
        ) from error
    with client:
        yield client


def _security_for(address: str) -> Security:
    """From Dask's configuration. Raises ``SettingError`` if that does not suit the address."""
    from distributed import Security

    from gpucc.workers.dask.internals import Wire

    security = Security()
    try:
        wire = Wire.of_security(security)
    except OSError as error:
        raise SettingError(
            f"the TLS certificates cannot be loaded ({error}); check {_CERTIFICATES}"
        ) from error
    if address.startswith(_ENCRYPTED) and not wire.has_certificates:
        raise SettingError(f"{address} needs TLS certificates, and none are configured; set {_CERTIFICATES}")
    if security.require_encryption and not address.startswith(_ENCRYPTED):
        raise SettingError(
            f"Dask's configuration requires encryption, and {address} has none; begin the address with tls://"
        )
    return security


async def _knock(address: str, security: Security) -> None:
    """Raises ``SettingError`` if the scheduler turns us away, and ``OSError`` if there is no answer."""
    from gpucc.workers.dask import internals

    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            comm = await internals.open_comm(internals.Wire.of_security(security), address, CONNECT_SECONDS)
    except internals.CommClosedError as error:
        cause = error.__cause__ if isinstance(error.__cause__, ssl.SSLError) else error
        remedy = "if it uses TLS, begin the address with tls://"
        if address.startswith(_ENCRYPTED):
            remedy = f"check that it uses TLS, and {_CERTIFICATES}"
        raise SettingError(f"the connection to {address} was turned down ({cause}); {remedy}") from error
    comm.abort()
