"""The engine's blocking core: floating-point products of stacks of matrices."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpucc.codes import Systematic, Uncoded, accuracy
from gpucc.devices import CPU, Array, Device, device_of
from gpucc.engine import memory
from gpucc.engine.crew import Crew
from gpucc.engine.launch import RoundsBadly, launch, load
from gpucc.engine.pinned import Pinned
from gpucc.engine.plan import Plan, Shape, task_cost, task_count, whole_cost
from gpucc.engine.planning import Choice, Planner, Request
from gpucc.engine.reports import Report, Stats, TaskRecord
from gpucc.engine.room import Room
from gpucc.engine.settings import checked_settings, checked_workers
from gpucc.engine.ticket import Ticket
from gpucc.errors import CapacityError, DeviceError, JobTimeoutError, WorkersLostError
from gpucc.scheduling import Scheduler, Tuning

# Below these operation counts, handing a product out takes longer than doing it. The last two are estimates
# from bus and GEMM rates, not measurements.
_WORTH_A_WORKER = 4e6
_WORTH_A_GPU = 2e9
_WORTH_ANOTHER_GPU = 2e11
_FLOPS_PER_BYTE_MOVED = 16  # a product that does fewer is done before its operands have crossed a bus or link

_CLOSING_PATIENCE = 2.0


class Runtime:
    """Any thread may call it, and several at once."""

    check_fits = staticmethod(memory.check_fits)

    def __init__(
        self,
        workers: Any = None,
        *,
        code: Any = "auto",
        redundancy: Any = "auto",
        policy: str = "adaptive",
        purge: bool = True,
        reinforce: bool = True,
        arrival_rate: float | None = None,
        verify: bool = False,
        memory_limit: int | None = None,
        timeout: float | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        self._settings = checked_settings(
            code, redundancy, policy, reinforce, arrival_rate, verify, memory_limit, timeout
        )
        rate = self._settings.arrival_rate
        scheduler = Scheduler(
            policy, purge=bool(purge), reinforce=bool(reinforce), arrival_rate=rate, tuning=tuning
        )
        self._crew = Crew(checked_workers(workers), scheduler)
        self._planner = Planner(self._settings, self._crew)
        self._budget = memory.Budget(self._settings.memory_limit)
        self._always_coded = self._settings.code is not None or self._settings.verify
        self.always_direct = not self._always_coded and self._crew.plain and self._crew.devices == [CPU]

    @property
    def concurrency(self) -> int:
        """How many jobs at once keep the workers busy."""
        threshold = self._settings.code.threshold if self._settings.code else 8
        return min(64, 4 + 4 * self._crew.size // threshold)

    @property
    def trace(self) -> list[TaskRecord] | None:
        """Set it to a list to have every task recorded there."""
        return self._crew.trace

    @trace.setter
    def trace(self, records: list[TaskRecord] | None) -> None:
        self._crew.control().trace = records

    def ticket(self, streamed: bool = False, *, open_loop: bool = False) -> Ticket:
        return Ticket(self._settings.timeout, self._crew.size, streamed=streamed, open_loop=open_loop)

    def is_direct(self, flops: float, device: Device) -> bool:
        """Whether coding cannot pay for a product of operands on ``device``."""
        crew = self._crew
        if self._always_coded:
            return False
        if not crew.plain:
            return flops < _WORTH_A_WORKER
        return crew.devices == [device] or flops < (_WORTH_A_GPU if device is CPU else _WORTH_ANOTHER_GPU)

    def provable_tolerance(self, k: int) -> float:
        """The worst-case entrywise bound that float64 products with ``provable=True`` meet."""
        code = self._settings.code or Systematic(1)
        self._crew.working_type(code, np.dtype(np.float64))
        return accuracy.provable_tolerance(code._scheme, k)

    def multiply(self, a: Array | Pinned, b: Array, ticket: Ticket, provable: bool = False) -> Array:
        """``a @ b`` for non-empty stacks of one floating-point type on one device."""
        shape, source = Shape.of(a, b), device_of(b)
        code = a.code if isinstance(a, Pinned) else None
        if code is None and (isinstance(a, Pinned) or self._directly(shape, b.dtype, source)):
            error = accuracy.product_error(source.unit_roundoff(b.dtype), shape.k)
            ticket.record(Report(error_estimate=error))
            with source.activate():
                return source.matmul(_plain(a), b)
        request = Request(shape, b.dtype, source, ticket.streamed, ticket.open_loop, provable)
        while True:
            home = self._crew.home(source)
            try:
                if self._settings.code is None:
                    with ticket.off_the_clock():
                        home.prepare(b.dtype)  # now, or a change of plan would stall a stream for it
                room = Room(self._crew, self._budget, shape, b.dtype, source, resident=code is not None)
                choice = Choice(code, 1.0) if code else self._planner.choose(request, room)
                with self._crew.blas_share():
                    return self._accurately(a, b, choice, room, ticket, provable)
            except (DeviceError, WorkersLostError):
                if home is source or not home.failed:
                    raise
                a, code = _plain(a), None  # the GPU that encoded is gone, but the operands are on the host

    def plan(self, shape: Shape, dtype: np.dtype[Any], device: Device, provable: bool = False) -> Plan:
        if not all(shape):
            return Plan(note="the product is empty")
        if self._directly(shape, dtype, device):
            return Plan(note="coding cannot pay here, so this is one plain matmul in the caller's thread")
        room = Room(self._crew, self._budget, shape, dtype, device)
        ranked = self._planner.preview(Request(shape, dtype, device, provable=provable), room)
        first, *rest = [self._describe(choice, dtype, room) for choice in ranked[:4]]
        notes = [ranked[0].problem]
        if not any(worker.done for worker in self.stats().workers):
            notes.append("no task has been timed yet, so the workers' speeds are assumed")
        return replace(first, runners_up=tuple(rest), note="; ".join(filter(None, notes)))

    def pin(self, w: Array, *, copy: bool = True) -> Pinned:
        """Encode a ``(1, m, k)`` matrix and send its shards to the workers, there to stay."""
        source, crew = device_of(w), self._crew
        if copy:
            with source.activate():
                w = w.copy()
        if not self._always_coded and crew.plain and crew.devices == [source]:
            return Pinned(w, None, None, 1.0, 1.0)
        code = self._settings.code or Systematic((max(1, min(len(crew.present()) - 1, w.shape[1], 64)), 1))
        work = crew.working_type(code, w.dtype)
        operand = load(crew, w, code, work, crew.home(source) if len(crew.devices) == 1 else source)
        operand.resident = True
        limit = accuracy.amplification_limit(crew.roundoff(work), w.dtype)
        pinned = Pinned(w, code, operand, self._settings.redundancy or 1.0, limit)
        with source.activate():
            self.multiply(pinned, source.xp.zeros((1, w.shape[2], 1), w.dtype), self.ticket())
        return pinned

    def stats(self) -> Stats:
        return self._crew.control(even_if_closed=True).stats()

    def closing(self) -> None:
        """From now on, give up within seconds on jobs whose workers are all overdue."""
        self._crew.hurry(_CLOSING_PATIENCE)

    def close(self) -> None:
        self._crew.close(wait=0.5)

    def _directly(self, shape: Shape, dtype: np.dtype[Any], source: Device) -> bool:
        flops, *sizes = whole_cost(shape, dtype)
        thin = (self._crew.plain or not self._crew.local) and flops < _FLOPS_PER_BYTE_MOVED * sum(sizes)
        return self.is_direct(flops, source) or (thin and not self._always_coded)

    def _accurately(
        self, a: Array | Pinned, b: Array, choice: Choice, room: Room, ticket: Ticket, provable: bool
    ) -> Array:
        with suppress(RoundsBadly):
            return self._in_memory(a, b, choice, room, ticket, provable)
        ticket.record(Report(notes=("these operands round badly, so plain tiles gave the result",)))
        room.widen()
        return self._in_memory(_plain(a), b, Choice(Uncoded(choice.code.t), 1.0), room, ticket, provable)

    def _in_memory(
        self, a: Array | Pinned, b: Array, choice: Choice, room: Room, ticket: Ticket, provable: bool
    ) -> Array:
        work, verify = room.working_type(choice.code), self._settings.verify
        run = partial(
            launch, self._crew, choice=choice, work=work, ticket=ticket, provable=provable, verify=verify
        )
        for _ in range(3):
            piece = room.piece(choice.code, choice.redundancy)
            need = room.need(choice.code, choice.redundancy, piece)
            try:
                with room.claim(need, ticket):
                    if ticket.expired():
                        raise JobTimeoutError(
                            f"The job outlasted timeout={ticket.timeout:g} s before a worker could begin it; "
                            "raise it, or submit fewer jobs at once"
                        )
                    return run(a, b) if piece == room.shape else _by_pieces(run, a, b, piece, ticket)
            except MemoryError as error:
                reason = str(error)
                room.shrink(need)
        raise CapacityError(f"memory ran out even for small tiles ({reason}); free some, or set memory_limit")

    def _describe(self, choice: Choice, dtype: np.dtype[Any], room: Room) -> Plan:
        control, (code, redundancy, workers, delay, _) = self._crew.control(), choice
        piece = room.piece(code, redundancy)
        tasks, (flops, a, b, c) = task_count(code._scheme, redundancy), task_cost(code._scheme, piece, dtype)
        split = control.ask(
            lambda: control.scheduler.split(
                tasks, flops, time.perf_counter(), bytes_in=a + b, bytes_out=c, workers=workers
            )
        )
        counts = tuple(split.get(worker, 0) for worker in range(self._crew.size))
        need, pieces = room.need(code, redundancy, piece), memory.piece_count(room.shape, piece)
        return Plan(code, redundancy, tasks, counts, delay, need, pieces)


def _plain(a: Array | Pinned) -> Array:
    return a.array if isinstance(a, Pinned) else a


def _by_pieces(
    run: Callable[[Any, Array], Array], a: Array | Pinned, b: Array, piece: Shape, ticket: Ticket
) -> Array:
    shape, source = Shape.of(a, b), device_of(b)
    with source.activate():
        c = source.xp.empty((shape.batch, shape.m, shape.n), b.dtype)
        for items, rows, inner, columns in memory.pieces(shape, piece):
            part = run(a if isinstance(a, Pinned) else a[items, rows, inner], b[items, inner, columns])
            if inner.start:
                c[items, rows, columns] += part
            else:
                c[items, rows, columns] = part
    ticket.record(Report(notes=(f"tiled into {memory.piece_count(shape, piece)} pieces to fit in memory",)))
    return c
