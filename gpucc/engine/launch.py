"""One coded product that fits in memory, from operands to C."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpucc.codes import Code, Uncoded, accuracy
from gpucc.devices import Array, Device, device_of
from gpucc.engine.assembly import new_output
from gpucc.engine.crew import Crew
from gpucc.engine.fusion import Fusion, Standard
from gpucc.engine.operand import Operand, twins
from gpucc.engine.pinned import Pinned
from gpucc.engine.plan import Shape, task_count
from gpucc.engine.planning import Choice
from gpucc.engine.product import Product
from gpucc.engine.reports import Report
from gpucc.engine.scaling import patch
from gpucc.engine.ticket import Ticket
from gpucc.scheduling.messages import JobArrived


class RoundsBadly(Exception):
    """A sample of the product's entries missed the promise, and no worker is to blame."""


def load(
    crew: Crew, array: Array, code: Code, work: np.dtype[Any], home: Device, partner: Operand | None = None
) -> Operand:
    """Bring an operand to the device that encodes it."""
    source, lanes = device_of(array), crew.lanes(home)
    with source.activate():
        buffer = lanes.intake.fetch(source.adopt(array.astype(work, copy=False)))
    return Operand(buffer, code._scheme, lanes.intake, lanes.encode, partner)


def launch(
    crew: Crew,
    a: Array | Pinned,
    b: Array,
    *,
    choice: Choice,
    work: np.dtype[Any],
    ticket: Ticket,
    provable: bool,
    verify: bool,
) -> Array:
    """``a @ b``, computed in the type ``work``."""
    control, source, code = crew.control(), device_of(b), choice.code
    scheme, shape = code._scheme, Shape.of(a, b)
    with ticket.off_the_clock():
        crew.prepare(work)
    tasks = task_count(scheme, choice.redundancy)
    homes, unsent = None, False
    if isinstance(a, Pinned):
        assert a.operand is not None
        left, plain_a = a.operand, a.array
        homes, unsent = a.homes(crew.present())
        points = list(dict.fromkeys(point for held in homes.values() for point in held))
        tasks = sum(map(len, homes.values()))
    else:
        left, plain_a = load(crew, a, code, work, crew.home(source)), a
        points = list(scheme.points(tasks))
        left.expect(points)
    home = left.buffer.device
    right = load(crew, b, code, work, home, left)
    right.expect(points, None if homes is not None else twins(scheme, tasks))
    if verify or not isinstance(code, Uncoded):
        with ticket.off_the_clock():
            home.prepare(work)  # now, or the first parity would pay for it just when the job is late
    if verify or not scheme.tiles.keys() >= set(points):
        _ = right.lines  # scan both now, so that no task waits for it

    out = new_output(home, shape, work) if scheme.systematic else None
    product = Product(scheme, left, right, points, out, homes)
    arrival = JobArrived(
        control.new_job(),
        scheme.threshold,
        tasks,
        product.cost.flops,
        bytes_in=product.cost.b_bytes + (product.cost.a_bytes if homes is None else 0),
        bytes_out=product.cost.c_bytes,
        order=ticket.order,
        workers=choice.workers,
        placement=None if homes is None else {worker: len(held) for worker, held in homes.items()},
        purge=False if unsent else None,  # a shard reaches its worker only with a task
        open_loop=ticket.open_loop,
    )
    ticket.open_loop = False  # a call's later products are no new arrivals
    roundoff = crew.roundoff(work)
    standard = Standard(
        accuracy.tolerance(b.dtype, shape.k),
        roundoff,
        accuracy.amplification_limit(roundoff, b.dtype),
        accuracy.provable_tolerance(scheme, shape.k) if provable else None,
        verify,
    )
    fused = Fusion(control, product, ticket, standard).run(arrival, out, crew.lanes(home).decode)
    ticket.record(replace(fused.report, code=code))
    if isinstance(a, Pinned):
        a.remember(fused.served)
    if fused.c is None:
        raise RoundsBadly

    c = fused.c.array if home is source else home.download(fused.c)
    if work != b.dtype:
        ticket.record(
            Report(error_estimate=crew.roundoff(b.dtype), notes=(f"it ran in {work} for accuracy",))
        )
        with source.activate():
            c = c.astype(b.dtype)
    if fused.patch:
        patch(plain_a, b, c, left.lines.special, right.lines.special)
    return c
