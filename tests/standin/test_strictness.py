"""Each mistake that the stand-in exists to catch is caught under every seed, and its repair passes."""

import contextlib
import threading

import numpy as np
import pytest

from tests.standin import Violation, installed
from tests.standin.namespace import MODULES

cupy, cupyx = MODULES["cupy"], MODULES["cupyx"]
cuda = cupy.cuda


def stream():
    return cuda.Stream(non_blocking=True)


def finish(on):
    on.record(cuda.Event(block=True)).synchronize()


def read_after_write(right):
    first, second = stream(), stream()
    with first:
        x = cupy.empty(8)
        second.wait_event(first.record())
        x.fill(1)
    if right:
        second.wait_event(first.record())
    with second:
        (x + 1).get()


def write_after_read(right):
    x, reader = cupy.ones(8), stream()
    reader.wait_event(cuda.Stream.null.record())
    with reader:
        x.sum()
    if right:
        finish(reader)
    x += 1
    finish(reader)


def overlapping_tiles(right):
    x = cupy.empty((4, 4))
    streams = stream(), stream()
    for on, columns in zip(streams, (slice(0, 2), slice(2 if right else 1, 4)), strict=True):
        with on:
            x[:, columns] = 1
    for on in streams:
        finish(on)


def null_stream_is_not_awaited(right):
    x = cupy.ones(8)
    with cuda.Stream(non_blocking=not right):
        x.get()


def block_still_used_by_its_last_owner(right):
    cupy.ones(8)
    x, other = cupy.empty(8), stream()
    if right:
        other.wait_event(cuda.Stream.null.record())
    with other:
        x.fill(2)
    finish(other)


def freed_under_another_stream(right):
    x, other = cupy.ones(8), stream()
    other.wait_event(cuda.Stream.null.record())
    with other:
        x.sum()
    if right:
        finish(other)
    del x


def pinned_source_dropped(right):
    x, source = cupy.empty(8), cupyx.empty_pinned(8)
    x.set(source)
    if right:
        finish(cuda.Stream.null)
    del source


def peer_copy_does_not_wait(right):
    x = cupy.ones(8)
    written = cuda.Stream.null.record()
    with cuda.Device(1):
        if right:
            cuda.Stream.null.wait_event(written)
        cupy.asarray(x).get()


def other_device(right):
    x = cupy.ones(8)
    with cuda.Device(0 if right else 1):
        x + 1


def event_of_other_device(right):
    event = cuda.Event()
    with cuda.Device(0 if right else 1):
        event.record()


def unfinished_timing(right):
    start, end = cuda.Stream.null.record(), cuda.Stream.null.record(cuda.Event(block=True))
    if right:
        end.synchronize()
    assert cuda.get_elapsed_time(start, end) >= 0


def implicit_conversion(right):
    np.asarray(cupy.ones(2).get() if right else cupy.ones(2))


def host_operand(right):
    cupy.ones(2) * (np.float64(2) if right else np.ones(2))


def device_wide_wait(right):
    finish(cuda.Stream.null) if right else cuda.Device().synchronize()


def spinning_wait(right):
    event = cuda.Stream.null.record(cuda.Event(block=right))
    exec("event.synchronize()", {"__name__": "gpucc.devices.cuda", "event": event})


def swallowed_in_a_thread(right):
    def work():
        with contextlib.suppress(TypeError):
            implicit_conversion(right)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


MISTAKES = {
    read_after_write: "race",
    write_after_read: "race",
    overlapping_tiles: "race",
    null_stream_is_not_awaited: "race",
    block_still_used_by_its_last_owner: "race",
    peer_copy_does_not_wait: "race",
    freed_under_another_stream: "use after free",
    pinned_source_dropped: "use after free",
    other_device: "cross-device",
    event_of_other_device: "event of device 0",
    unfinished_timing: "unfinished",
    implicit_conversion: "Implicit conversion",
    swallowed_in_a_thread: "Implicit conversion",
    host_operand: "host data",
    device_wide_wait: "device-wide",
    spinning_wait: "busy waiting",
}


@pytest.mark.parametrize("program", MISTAKES)
def test_mistake_is_caught_and_its_repair_passes(program):
    for seed in range(10):
        with installed(seed):
            program(right=True)
        with pytest.raises(Violation, match=MISTAKES[program]), installed(seed):
            program(right=False)


def seeds_that_catch(program, message):
    caught = 0
    for seed in range(20):
        try:
            with installed(seed):
                program()
        except Violation as violation:
            assert message in str(violation)
            caught += 1
    return caught


def test_pinned_source_changed_in_flight_is_caught_unless_the_copy_happened_to_run():
    def program():
        x, source = cupy.empty(8), cupyx.empty_pinned(8)
        x.set(source)
        source[:] = 1
        x.get()

    assert seeds_that_catch(program, "the host changed") >= 10


def test_polling_in_a_loop_is_caught_unless_the_work_happened_to_be_done():
    def program():
        event = cuda.Stream.null.record()
        while not event.done:
            pass

    assert seeds_that_catch(program, "busy waiting") >= 10


def test_order_of_independent_streams_follows_the_seed():
    def order(seed):
        with installed(seed):
            arrived, streams = cupyx.empty_pinned((4, 1)), [stream() for _ in range(4)]
            for on, row in zip(streams, arrived, strict=True):
                with on:
                    cupy.ones(1).get(out=row, blocking=False)
            early = tuple(arrived[:, 0] == 1)
            for on in streams:
                finish(on)
            assert (arrived == 1).all()
            return early

    orders = [order(seed) for seed in range(20)]
    assert orders == [order(seed) for seed in range(20)]
    assert len(set(orders)) > 4


def test_fresh_memory_is_poisoned_and_runs_out():
    with installed(0, memory=4096) as gpu:
        x = cupy.empty(400)
        assert np.isnan(x.get()).all()
        assert gpu.live_allocations() == [3200]
        with pytest.raises(cuda.memory.OutOfMemoryError):
            cupy.empty(400)
        with cuda.Device(1):
            cupy.empty(400)
        del x
        assert cupy.get_default_memory_pool().free_bytes() == 3584
        cupy.empty(400)
        assert gpu.live_allocations() == []


def test_current_device_and_stream_belong_to_the_thread():
    seen = []
    with installed(0), cuda.Device(1), stream() as mine:
        thread = threading.Thread(target=lambda: seen.extend((cuda.Device().id, cuda.get_current_stream())))
        thread.start()
        thread.join()
        assert (cuda.Device().id, cuda.get_current_stream()) == (1, mine)
    assert seen == [0, cuda.Stream.null]


def test_failed_device_raises_from_waits_and_hides_behind_done():
    with installed(0) as gpu:
        event = cuda.Stream.null.record(cuda.Event(block=True))
        gpu.fail(0)
        assert not event.done
        with pytest.raises(cuda.runtime.CUDARuntimeError, match="IllegalAddress"):
            event.synchronize()


def test_float32_arithmetic_flushes_subnormals_and_copies_keep_them():
    with installed(0):
        x = cupy.asarray(np.float32([1e-40]))
        assert x.copy().get() > 0
        assert (x * 2**20).get() == x.astype(float).get() == x.max().get() == 0


def compiled_copy():
    from gpucc.devices.cuda import launches, program

    dtype = np.dtype(float)
    module = cupy.RawModule(code=program.source(), name_expressions=program.instances(dtype))
    x, y = cupy.ones((1, 2, 3)), cupy.empty((1, 2, 3))
    kernel = module.get_function(program.instance("copy_window", dtype, vector=False))
    return lambda *arguments: kernel((1,), (launches.THREADS,), arguments), x, launches._layout(x), y


BAD_LAUNCHES = {
    "an array of float32": lambda x, layout, y: (x.astype("f"), layout, y, layout),
    "a NumPy array": lambda x, layout, y: (x.get(), layout, y, layout),
    r"int \(integer": lambda x, layout, y: (x.data.ptr, layout, y, layout),
    "takes 4 arguments": lambda x, layout, y: (x, layout, y),
    "writes outside": lambda x, layout, y: (x, layout, y[:, :, 1:], layout),
}


@pytest.mark.parametrize("message", BAD_LAUNCHES)
def test_kernel_arguments_are_checked_against_the_signature(message):
    with pytest.raises(Violation, match=message), installed(0):
        copy, x, layout, y = compiled_copy()
        copy(x, layout, y, layout)
        assert (y.get() == 1).all()
        copy(*BAD_LAUNCHES[message](x, layout, y))
