"""The engine's end of one Dask worker."""

from __future__ import annotations

import asyncio
import itertools
import time
import uuid
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from typing import Any, NamedTuple

from distributed import Client
from distributed.comm import CommClosedError

from gpucc.devices import CPU, Buffer
from gpucc.errors import GpuccError, WorkersLostError
from gpucc.workers.base import Executor, Outcome, Room, Shard, Stripes, Work, held_elsewhere
from gpucc.workers.dask.arrays import Message, pack, unpack
from gpucc.workers.dask.link import Link, call_soon

IDLE_SECONDS = 0.2  # how soon an idle worker is told of dropped shards, and its death is noticed
BRIEF_FLOPS = 5e7  # a product this short is awaited by the call that starts it, which saves a round trip


class RemoteCopy:
    """A shard that a worker holds. Collecting this has it dropped there."""

    __slots__ = ("_dropped", "key")

    def __init__(self, key: int, dropped: deque[int]) -> None:
        self.key = key
        self._dropped = dropped

    def __del__(self) -> None:
        self._dropped.append(self.key)  # takes no lock, so it is safe wherever the collector runs


class Request(NamedTuple):
    task: Message
    nbytes: int
    held: list[object]  # no buffer may be reused, and no copy dropped, before the task has arrived


class Receipt(NamedTuple):
    number: int
    nbytes: int
    seconds: float
    reply: Message | None


class Aside(NamedTuple):
    """A call that is no task."""

    op: str
    arguments: Message
    answer: Callable[[Message], Any]  # from the reply
    future: Future[Any]


class DaskExecutor(Executor):
    """Sends tasks on one connection and collects products on another, so both overlap with the arithmetic.

    Resident shards travel on a third, so that no task queues behind one.
    """

    device = None
    depth = 2

    def __init__(self, client: Client, address: str, loop: asyncio.AbstractEventLoop) -> None:
        self.name = address
        self.closed = asyncio.Event()
        self._client = client
        self._loop = loop
        self._session = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._dropped: deque[int] = deque()
        self._requests: asyncio.Queue[Request] = asyncio.Queue()
        self._receipts: asyncio.Queue[Receipt] = asyncio.Queue()
        self._asides: asyncio.Queue[Aside] = asyncio.Queue()
        self._replies: SimpleQueue[tuple[int, Message] | None] = SimpleQueue()
        self._end: str | None = None

    def start(self, work: Work) -> Callable[[], Outcome]:
        if self._end is not None:
            raise WorkersLostError(self._end)
        held: list[object] = []
        a, b = self._describe(work.a, held), self._describe(work.b, held)
        nbytes = sum(each["array"]["nbytes"] for each in (a, b) if "array" in each)
        # Copies are filed only now that nothing can keep their arrays from being sent.
        for shard, described in ((work.a, a), (work.b, b)):
            if isinstance(shard, Shard) and shard.shared:
                if self not in shard.copies:
                    shard.copies[self] = RemoteCopy(next(self._numbers), self._dropped)
                held.append(shard.copies[self])
                described["key"] = shard.copies[self].key
        number = next(self._numbers)
        task = {"number": number, "a": a, "b": b, "wait": work.flops <= BRIEF_FLOPS}
        if work.one_thread:
            task["threads"] = 1
        call_soon(self._loop, self._enqueue, Request(task, nbytes, held))
        return partial(self._wait, number)

    def room(self) -> Future[Room]:
        return self._ask("gpucc_room", {}, lambda reply: Room(reply["free"], reply["memory"]))

    def hold(self, buffer: Buffer) -> Future[Shard]:
        shard = Shard(held_elsewhere, shared=True)
        copy = shard.copies[self] = RemoteCopy(next(self._numbers), self._dropped)
        array = pack(buffer.device.download(buffer))
        return self._ask("gpucc_hold", {"key": copy.key, "array": array}, lambda reply: shard)

    def close(self, reason: str = "the engine has let go of it") -> None:
        self._end = self._end or reason
        self._replies.put(None)
        call_soon(self._loop, self._shut)

    def _ask(self, op: str, arguments: Message, answer: Callable[[Message], Any]) -> Future[Any]:
        aside = Aside(op, arguments, answer, Future())
        call_soon(self._loop, self._enqueue, aside)
        return aside.future

    def _describe(self, shard: Shard | Stripes, held: list[object]) -> Message:
        if isinstance(shard, Stripes):
            held.append(shard)
            return {"keys": [each.copies[self].key for each in shard.shards], "transposed": shard.transposed}
        if self in shard.copies:
            return {"key": None}
        buffer = shard.buffer()
        held.append(buffer)
        return {"key": None, "array": pack(buffer.device.download(buffer))}

    def _wait(self, number: int) -> Outcome:
        while (item := self._replies.get()) is not None:
            answered, reply = item
            if answered != number:  # its waiter was never called
                continue
            if "error" in reply:
                raise self._error(reply)
            product = Buffer(unpack(reply["product"]), CPU)
            return Outcome(product, reply["seconds"], reply["link_bytes"], reply["link_seconds"])
        self._replies.put(None)
        raise WorkersLostError(self._end)

    def _error(self, reply: Message) -> Exception:
        kind = MemoryError if reply["memory"] else GpuccError
        return kind(f"Dask worker {self.name}: {reply['error']}")

    # The rest runs on the event loop.

    async def serve(self, host_threads: int, connected: Callable[[], None]) -> None:
        """Connect, and carry tasks until the executor is closed. Raises OSError if the connection breaks."""
        await _first(self._carry(host_threads, connected), self.closed.wait())

    def _enqueue(self, request: Request | Aside) -> None:
        if self._end is not None:
            return
        if isinstance(request, Aside):
            self._asides.put_nowait(request)
        else:
            self._requests.put_nowait(request)

    def _shut(self) -> None:
        self.closed.set()
        for queue in self._requests, self._asides:
            while not queue.empty():
                queue.get_nowait()

    async def _carry(self, host_threads: int, connected: Callable[[], None]) -> None:
        async with Link(self._client, self.name) as out, Link(self._client, self.name) as back:
            await out.install()
            await out.call("gpucc_open", session=self._session, host_threads=host_threads)
            connected()
            await _first(self._send(out), self._collect(back), self._call_aside())

    async def _send(self, link: Link) -> None:
        while True:
            try:
                async with asyncio.timeout(IDLE_SECONDS):
                    request = await self._requests.get()
            except TimeoutError:
                if link.comm.closed():
                    raise CommClosedError("the worker closed the connection") from None
                if self._dropped:
                    await link.call("gpucc_drop", session=self._session, keys=self._take_dropped())
            else:
                await self._deliver(link, request)
                del request

    async def _deliver(self, link: Link, request: Request) -> None:
        began = time.perf_counter()
        reply = await link.call(
            "gpucc_start", session=self._session, drop=self._take_dropped(), **request.task
        )
        seconds = time.perf_counter() - began
        self._receipts.put_nowait(Receipt(request.task["number"], request.nbytes, seconds, reply))

    async def _collect(self, link: Link) -> None:
        while True:
            await self._retrieve(link, await self._receipts.get())

    async def _retrieve(self, link: Link, sent: Receipt) -> None:
        began = time.perf_counter()
        reply = sent.reply or await link.call("gpucc_collect", session=self._session, number=sent.number)
        if "product" in reply:
            reply["link_bytes"] = sent.nbytes + reply["product"]["nbytes"]
            reply["link_seconds"] = max(sent.seconds + time.perf_counter() - began - reply["waited"], 0.0)
        self._replies.put((sent.number, reply))

    async def _call_aside(self) -> None:
        waiting = [await self._asides.get()]  # most engines never need this connection
        async with Link(self._client, self.name) as link:
            while True:
                await self._answer(link, waiting.pop() if waiting else await self._asides.get())

    async def _answer(self, link: Link, aside: Aside) -> None:
        # Drops go along, since they may be what makes the room.
        reply = await link.call(aside.op, session=self._session, drop=self._take_dropped(), **aside.arguments)
        if "error" in reply:
            aside.future.set_exception(self._error(reply))
        else:
            aside.future.set_result(aside.answer(reply))

    def _take_dropped(self) -> list[int]:
        return [self._dropped.popleft() for _ in range(len(self._dropped))]


async def _first(*coroutines: Coroutine[Any, Any, object]) -> None:
    """End as the first of ``coroutines`` does, and cancel the others."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
    for error in [task.exception() for task in done]:
        if error is not None:
            raise error
