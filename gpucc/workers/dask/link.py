"""Connections to Dask's workers, and the event loop that serves them.

They use the client's security settings and serializers, but neither its loop nor its connection pool. So
nothing that stalls here holds up the client, and a client that closes leaves no call waiting.
"""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from distributed import Client

from gpucc._version import __version__
from gpucc.errors import SettingError
from gpucc.workers.dask import internals

T = TypeVar("T")


def run_in_thread(loop: asyncio.AbstractEventLoop, main: Coroutine[Any, Any, None]) -> None:
    """Run ``main`` on a new ``loop`` in a daemon thread. The loop and its other tasks end with it."""

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(main)

    threading.Thread(target=run, name="gpucc-dask", daemon=True).start()


def result_of(main: Coroutine[Any, Any, T]) -> T:
    """The result of ``main``, run on a loop of its own, since this thread may have one running."""
    result: Future[T] = Future()

    async def report() -> None:
        try:
            result.set_result(await main)
        except Exception as error:
            result.set_exception(error)

    run_in_thread(asyncio.new_event_loop(), report())
    return result.result()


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
        self.wire = internals.Wire.of_client(client)
        self._address = address

    async def __aenter__(self) -> Link:
        self.comm = await internals.open_comm(self.wire, self._address)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.comm.abort()  # close() would wait for a frozen peer to read what is left

    async def call(self, op: str, **arguments: Any) -> Any:
        return await internals.call(self.wire, self.comm, op, **arguments)

    async def install(self) -> None:
        """Have the worker take on gpucc's handlers. Raises SettingError if it cannot."""
        lack, error = await internals.run(self.wire, self.comm, _installer(__version__))
        if error is not None:
            raise SettingError(f"Dask worker {self._address} cannot run gpucc: {error}")
        if lack:
            raise SettingError(
                f"Dask worker {self._address} {lack}; "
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
