"""Connections to Dask's workers, and the event loop that serves them.

They use the client's security settings but neither its loop nor its connection pool, so that nothing which
stalls here holds up the client, and a client that closes leaves no call waiting.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from distributed import Client
from distributed.comm import Comm, connect
from distributed.core import send_recv
from distributed.protocol.pickle import dumps

from gpucc._version import __version__
from gpucc.errors import SettingError
from gpucc.workers.dask.arrays import keep_whole


def run_in_thread(loop: asyncio.AbstractEventLoop, main: Coroutine[Any, Any, None]) -> None:
    """Run ``main`` on a new ``loop`` in a daemon thread. The loop and its other tasks end with it."""

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(main)

    threading.Thread(target=run, name="gpucc-dask", daemon=True).start()


def call_soon(loop: asyncio.AbstractEventLoop, function: Callable[..., object], *args: object) -> None:
    """Call ``function`` on ``loop`` from any thread, unless the loop has ended."""
    try:
        loop.call_soon_threadsafe(function, *args)
    except RuntimeError:
        if not loop.is_closed():
            raise


class Link:
    """A connection for calling the handlers of a worker or scheduler, one call at a time."""

    def __init__(self, client: Client, address: str) -> None:
        self._client = client
        self._address = address

    async def __aenter__(self) -> Link:
        self.comm: Comm = await connect(self._address, **self._client.connection_args)
        keep_whole(self.comm)
        # Without compression there is nothing to do for an array that would be worth another thread.
        self.comm.allow_offload = bool(self.comm.handshake_options.get("compression"))
        return self

    async def __aexit__(self, *_: object) -> None:
        self.comm.abort()  # close() would wait for a frozen peer to read what is left

    async def call(self, op: str, **arguments: object) -> Any:
        return await send_recv(self.comm, op=op, **arguments)

    async def install(self) -> None:
        """Have the worker take on gpucc's handlers. Raises SettingError if it cannot."""
        try:
            reply = await self.call("run", function=dumps(_installer(__version__)))
        except ValueError as error:  # the cluster blocks the handler
            reply = {"status": "error", "exception_text": str(error)}
        if reply["status"] != "OK":
            raise SettingError(f"Dask worker {self._address} cannot run gpucc: {reply['exception_text']}")
        if reply["result"]:
            raise SettingError(
                f"Dask worker {self._address} {reply['result']}; "
                f"install gpucc {__version__} on every worker, and restart them"
            )


def _installer(version: str) -> Callable[[Any], Awaitable[str]]:
    # A closure is pickled by value, so that it also runs where gpucc is missing.
    async def install_gpucc(dask_worker: Any) -> str:
        import asyncio
        from importlib import import_module

        try:
            found = (await asyncio.to_thread(import_module, "gpucc._version")).__version__
            if found != version:
                return f"has gpucc {found}, and the client has {version}"
            service = await asyncio.to_thread(import_module, "gpucc.workers.dask.service")
        except ImportError as error:
            return f"cannot import gpucc ({error})"
        await service.install(dask_worker)
        return ""

    return install_gpucc
