"""All that gpucc uses of Dask beyond its documented interface. A new release of Dask should break only this.

The other modules import only names that ``distributed`` itself exports, and use their documented attributes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

from dask.system import CPU_COUNT
from distributed import Client, Security, SpecCluster, Status, Worker
from distributed.comm import Comm, CommClosedError, connect, get_address_host
from distributed.comm.tcp import TCP
from distributed.core import send_recv
from distributed.protocol import Serialize, to_serialize
from distributed.protocol.pickle import dumps
from distributed.scheduler import heartbeat_interval
from distributed.threadpoolexecutor import ThreadPoolExecutor
from distributed.utils import get_mp_context

__all__ = ["CPU_COUNT", "Comm", "CommClosedError", "get_address_host", "heartbeat_interval", "to_serialize"]

_USUAL_PAUSE = 0.8  # the share of its memory limit at which a worker pauses by default
_LONGEST_WRITE = 2**30  # bytes; OpenSSL counts them in an int


# Connections


class Wire(NamedTuple):
    """How a client talks to its cluster. Families of serializers are named in order; None allows all."""

    security: Mapping[str, Any]
    serializers: list[str] | None = None
    deserializers: list[str] | None = None

    @classmethod
    def of_client(cls, client: Client) -> Wire:
        families = client._serializers, client._deserializers  # noqa: SLF001
        return cls(client.connection_args, *(None if names is None else list(names) for names in families))

    @classmethod
    def of_security(cls, security: Security) -> Wire:
        return cls(security.get_connection_args("client"))

    @property
    def has_certificates(self) -> bool:
        return self.security.get("ssl_context") is not None


async def open_comm(wire: Wire, address: str, timeout: float | None = None) -> Comm:
    comm = await connect(address, timeout, **wire.security)
    tune(comm)
    return comm


def tune(comm: Comm) -> None:
    """For one of our connections, at either end."""
    comm.max_shard_size = 2**30  # an array is one frame; the receiver would join several by copying them
    # Without compression there is nothing to do for an array that would be worth another thread.
    comm.allow_offload = bool(comm.handshake_options.get("compression"))


async def call(
    wire: Wire, comm: Comm, op: str, attachments: Sequence[memoryview] = (), **arguments: object
) -> Any:
    """The answer of the handler called ``op`` at the other end, which must ``receive`` any attachments."""
    sender = _Attaching(comm, attachments) if attachments else comm
    return await send_recv(
        sender, op=op, serializers=wire.serializers, deserializers=wire.deserializers, **arguments
    )


def takes_attachments(wire: Wire, comm: Comm) -> bool:
    """Whether Dask itself would write an array's bytes, as they are, to a TCP or TLS stream."""
    return wire.serializers is None and isinstance(comm, TCP) and not comm.allow_offload


def unserialized(value: Serialize) -> Any:
    return value.data


async def receive(comm: TCP, into: memoryview) -> None:
    """The next attachment of the call that is being handled."""
    try:
        for part in _parts(into):
            await comm.stream.read_into(part)
    except OSError as error:  # Dask logs a traceback for any other error
        raise CommClosedError(str(error)) from error


class _Attaching:
    """A connection that follows its message with bare bytes."""

    def __init__(self, comm: TCP, attachments: Sequence[memoryview]) -> None:
        self._comm, self._attachments = comm, attachments

    def __getattr__(self, name: str) -> Any:
        return getattr(self._comm, name)

    async def write(self, message: object, **options: object) -> None:
        await self._comm.write(message, **options)
        for attachment in self._attachments:
            for part in _parts(attachment):
                self._comm.stream.write(part)


def _parts(data: memoryview) -> list[memoryview]:
    return [data[at : at + _LONGEST_WRITE] for at in range(0, len(data), _LONGEST_WRITE)]


async def run(wire: Wire, comm: Comm, function: Callable[..., object]) -> tuple[Any, str | None]:
    """As ``Client.run``: the function's plain result, and the text of its error if it has one."""
    if wire.deserializers is not None:  # the result comes as every message does
        wire = wire._replace(deserializers=[*wire.deserializers, "msgpack"])
    try:
        reply = await call(wire, comm, "run", function=dumps(function))
    except ValueError as error:  # the cluster blocks the handler
        return None, str(error)
    return (reply["result"], None) if reply["status"] == "OK" else (None, reply["exception_text"])


# The client and the scheduler


def client_status(client: Client) -> str:
    """It is "running", "connecting" while its scheduler is gone, or something else once it closes."""
    return client.status


def scheduler_address(client: Client) -> str:
    return client.scheduler.address


def is_adaptive(client: Client) -> bool:
    """Whether ``adapt()`` is in force. A client that was given only an address cannot tell."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return getattr(adaptive, "periodic_callback", None) is not None


def may_grow(client: Client) -> bool:
    """Only a cluster that is run from this process is known not to."""
    return is_adaptive(client) or not isinstance(client.cluster, SpecCluster)


async def worker_threads(wire: Wire, scheduler: Comm) -> dict[str, int]:
    return await call(wire, scheduler, "ncores")


async def running_workers(wire: Wire, scheduler: Comm) -> set[str]:
    """Those that are not starting, paused or retiring."""
    return set(await call(wire, scheduler, "ncores_running"))


async def task_keys(wire: Wire, scheduler: Comm) -> dict[str, list[Any]]:
    """Of the unfinished tasks on each worker."""
    return await call(wire, scheduler, "processing")


async def last_heartbeats(wire: Wire, scheduler: Comm) -> dict[str, float]:
    workers = (await call(wire, scheduler, "identity"))["workers"]
    return {address: worker["last_seen"] for address, worker in workers.items()}


# Inside a worker


class Host:
    """The Dask worker in this process."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.threads: int = worker.state.nthreads
        limit, pause = worker.memory_manager.memory_limit, worker.memory_manager.memory_pause_fraction
        # Lowered in proportion if the worker is set to pause early.
        self.memory_limit = int(limit * min((pause or _USUAL_PAUSE) / _USUAL_PAUSE, 1)) if limit else None

    @property
    def paused(self) -> bool:
        return self._worker.status in (Status.paused, Status.closing_gracefully)

    @property
    def runs_tasks(self) -> bool:
        """Of Dask's. Those that have given up their thread do not count."""
        return bool(self._worker.state.executing)

    @property
    def service(self) -> Any:
        return self._worker.extensions.get("gpucc")

    def attach(self, service: object, pool: Executor, handlers: Mapping[str, Callable[..., Any]]) -> None:
        self._worker.extensions["gpucc"] = service
        self._worker.executors["gpucc"] = pool  # the worker shuts it down
        self._worker.handlers.update(handlers)


def thread_pool(threads: int, name: str) -> Executor:
    """Of the kind that a closing worker knows how to stop waiting for."""
    return ThreadPoolExecutor(threads, thread_name_prefix=name)


# A LocalCluster


def preload_in_fork_server(modules: list[str]) -> None:
    get_mp_context().set_forkserver_preload(modules)


def has_nanny(worker: Worker) -> bool:
    return bool(worker.nanny)


def worker_pids(client: Client) -> Iterator[tuple[str, int]]:
    """The address and process of each running worker."""
    for nanny in list(client.cluster.workers.values()):
        # During a restart a nanny has the new process and the old address.
        child = getattr(nanny, "process", None)
        if child is not None and child.status == Status.running and (pid := child.pid):
            yield child.worker_address, pid
