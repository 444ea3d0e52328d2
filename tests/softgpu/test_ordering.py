"""Each mistake in the use of streams is caught under every seed, and its repair passes."""

import numpy as np
import pytest

from gpucc.devices import get_device
from tests.softgpu.machine import Violation


@pytest.fixture(autouse=True)
def cupy(softgpu):
    import cupy

    return cupy


def stream(cupy):
    return cupy.cuda.Stream(non_blocking=True)


def read_after_write(cupy, right):
    first, second = stream(cupy), stream(cupy)
    with first:
        x = cupy.empty(8)
        second.wait_event(first.record())
        x.fill(1)
    if right:
        second.wait_event(first.record())
    with second:
        (x + 1).get()


def write_after_read(cupy, right):
    x, reader = cupy.ones(8), stream(cupy)
    reader.wait_event(cupy.cuda.Stream.null.record())
    with reader:
        x + 1
    if right:
        reader.synchronize()
    x += 1
    reader.synchronize()


def tiles_that_share_one_byte(cupy, right):
    x, streams = cupy.empty((4, 5), "int8"), [stream(cupy), stream(cupy)]
    for on, columns in zip(streams, (slice(0, 3), slice(3 if right else 2, 5)), strict=True):
        with on:
            x[:, columns] = 1
    for on in streams:
        on.synchronize()


def product_of_an_unwritten_operand(cupy, right):
    x, other = cupy.ones((4, 4)), stream(cupy)
    if right:
        other.wait_event(cupy.cuda.Stream.null.record())
    with other:
        (x @ x).get()


def null_stream_is_not_awaited(cupy, right):
    x = cupy.ones(8)
    with cupy.cuda.Stream(non_blocking=not right):
        x.get()


def block_still_used_by_its_last_owner(cupy, right):
    cupy.ones(8)
    x, other = cupy.empty(8), stream(cupy)
    if right:
        other.wait_event(cupy.cuda.Stream.null.record())
    with other:
        x.fill(2)
    other.synchronize()


def freed_under_another_stream(cupy, right):
    x, other = cupy.ones(8), stream(cupy)
    other.wait_event(cupy.cuda.Stream.null.record())
    with other:
        x + 1
    if right:
        cupy.cuda.Stream.null.wait_event(other.record())
    del x


def peer_copy_does_not_wait(cupy, right):
    x = cupy.ones(8)
    written = cupy.cuda.Stream.null.record()
    with cupy.cuda.Device(1):
        if right:
            cupy.cuda.Stream.null.wait_event(written)
        y = cupy.empty(8)
        y.data.copy_from_device_async(x.data, x.nbytes)
        y.get()


def kernel_leaves_its_allocation(cupy, right):
    memory = cupy.cuda.MemoryPointer(cupy.cuda.Memory(64), 0)
    kernel = cupy.RawKernel('extern "C" __global__ void zero(double* x) { x[threadIdx.x] = 0; }', "zero")
    kernel((1,), (8 if right else 9,), (memory,))


def kernel_is_given_a_misaligned_address(cupy, right):
    kernel = cupy.RawKernel('extern "C" __global__ void zero(double2* x) { *x = {0, 0}; }', "zero")
    kernel((1,), (1,), (cupy.empty(4)[2 if right else 1 :],))


def kernel_is_given_host_memory(cupy, right):
    x = cupy.empty(1).data.ptr if right else np.empty(1).ctypes.data
    cupy.RawKernel('extern "C" __global__ void zero(double* x) { *x = 0; }', "zero")((1,), (1,), (x,))


def kernel_has_an_unknown_instruction(cupy, right):
    code = 'extern "C" __global__ void stop(long long go) { if (go) asm volatile("brkpt;"); }'
    cupy.RawKernel(code, "stop")((1,), (1,), (int(not right),))


MISTAKES = {
    read_after_write: "race",
    write_after_read: "race",
    tiles_that_share_one_byte: "race",
    product_of_an_unwritten_operand: "race",
    null_stream_is_not_awaited: "race",
    block_still_used_by_its_last_owner: "race",
    peer_copy_does_not_wait: "race",
    freed_under_another_stream: "use after free",
    kernel_leaves_its_allocation: "illegal address",
    kernel_is_given_host_memory: "illegal address",
    kernel_is_given_a_misaligned_address: "misaligned address",
    kernel_has_an_unknown_instruction: "cannot execute `brkpt`",
}


@pytest.mark.parametrize("program", MISTAKES)
def test_a_mistake_is_caught_and_its_repair_passes(softgpu, cupy, request, seed, program):
    if program is peer_copy_does_not_wait:
        request.getfixturevalue("two_gpus")
    for attempt in range(10):
        with softgpu.ordered_by(seed + attempt):
            program(cupy, right=True)
        with pytest.raises(Violation, match=MISTAKES[program]), softgpu.ordered_by(seed + attempt):
            program(cupy, right=False)


@pytest.mark.parametrize(
    ("stage", "waited", "allowed"),
    [("multiply", True, True), ("multiply", False, False), ("scan", True, False)],
)
def test_only_a_task_that_the_host_has_passed_by_may_read_what_is_overwritten(
    softgpu, cupy, stage, waited, allowed
):
    device, x, reader = get_device("cuda:0"), cupy.ones(8), stream(cupy)
    reader.wait_event(cupy.cuda.Stream.null.record())
    with reader, device.activate(stage):
        x + 1
    if waited:
        cupy.cuda.Stream.null.synchronize()
    x += 1
    softgpu.settle()
    assert bool(softgpu.violations(clear=True)) != allowed


def test_a_missing_wait_also_gives_a_wrong_answer(softgpu, cupy):
    softgpu.schedule = "lazy"
    x = cupy.ones(8)
    with stream(cupy):
        assert np.isnan(x.get()).all()
    softgpu.settle()
    assert "race" in softgpu.violations(clear=True)[0]


def test_a_pinned_source_that_changes_in_flight_is_caught(softgpu, cupy):
    softgpu.schedule = "lazy"
    x, source = cupy.empty(8), np.frombuffer(cupy.cuda.alloc_pinned_memory(64), float, 8)
    source[:] = 1
    x.set(source)
    source[:] = 2
    assert (x.get() == 2).all()
    assert "pinned source" in softgpu.violations(clear=True)[0]


def test_a_pageable_source_is_read_before_the_call_returns(softgpu, cupy):
    softgpu.schedule = "lazy"
    x, source = cupy.empty(8), np.ones(8)
    x.set(source)
    source[:] = 2
    assert (x.get() == 1).all()


def test_the_order_of_independent_streams_follows_the_seed(softgpu, cupy):
    def last_writer(seed):
        x, streams = cupy.empty(1), [stream(cupy) for _ in range(3)]
        with pytest.raises(Violation, match="race"), softgpu.ordered_by(seed):
            for number, on in enumerate(streams):
                with on:
                    x.fill(number + 1)
                cupy.cuda.Stream.null.wait_event(on.record())
            found = x.item()
        return found

    orders = [last_writer(seed) for seed in range(40)]
    assert set(orders) == {1, 2, 3}
    assert orders == [last_writer(seed) for seed in range(40)]


def test_work_that_is_only_polled_does_end(softgpu, cupy):
    softgpu.schedule = "lazy"
    cupy.ones(8)
    event = cupy.cuda.Stream.null.record()
    assert not event.done
    assert any(event.done for _ in range(1000))
