"""The software GPU bites: with a safeguard taken out of the real host code, a working product fails."""

from contextlib import suppress

import numpy as np
import pytest

import gpucc
from gpucc.devices import CPU, Buffer, get_device
from gpucc.devices.cuda.device import CudaDevice
from gpucc.devices.cuda.flight import InFlight
from gpucc.devices.cuda.streams import CallersQueue, Step


def product(redundancy, last):
    """A coded product over all the GPUs, of operands that the caller's stream has yet to write."""
    import cupy

    host = np.random.default_rng(0).standard_normal((12, 12))
    workers = [gpucc.Worker(name) for name in ("cuda:0", "cuda:0", f"cuda:{last}")]
    code = gpucc.PolyDot(1, 2)
    with gpucc.Engine(workers, code=code, redundancy=redundancy, policy="uniform", timeout=60) as engine:
        with cupy.cuda.Stream(non_blocking=True):
            for _ in range(3):
                c = engine.matmul(cupy.asarray(host) * 2, cupy.asarray(host) * 3)
                np.testing.assert_allclose(c.get(), 6 * host @ host, atol=1e-11)
        np.testing.assert_allclose(engine.matmul(host, host), host @ host, atol=1e-11)


def no_event_waits(patch):
    patch(Step, "after", lambda self, buffers: None)


def no_wait_for_the_callers_stream(patch):
    patch(CallersQueue, "mark", lambda self: None)


def no_wait_for_the_other_gpu(patch):
    after = Step.after

    def unless_from_a_peer(step, marks):
        if all(buffer.device is step.device for buffer in step._buffers):
            after(step, marks)

    patch(Step, "after", unless_from_a_peer)


def buffers_released_at_once(patch):
    hold = InFlight.hold
    patch(InFlight, "hold", lambda self, stream, mark: (mark.references.clear(), hold(self, stream, mark)))


def device_buffers_released_at_once(patch):
    hold = InFlight.hold

    def hold_pinned_memory(self, stream, mark):
        mark.references = [x for x in mark.references if isinstance(x, np.ndarray)]
        hold(self, stream, mark)

    patch(InFlight, "hold", hold_pinned_memory)


MUTATIONS = {
    no_event_waits: "race",
    no_wait_for_the_callers_stream: "race",
    no_wait_for_the_other_gpu: "race",
    buffers_released_at_once: "use after free",
    device_buffers_released_at_once: "use after free",
}


def test_the_intact_code_passes(softgpu):
    for redundancy in (1, 2):
        product(redundancy, softgpu.devices - 1)


@pytest.mark.parametrize("mutate", MUTATIONS)
def test_mutated_code_is_caught(softgpu, request, mutate, monkeypatch):
    if mutate is no_wait_for_the_other_gpu:
        request.getfixturevalue("two_gpus")
    product(1, softgpu.devices - 1)  # so that it is not the self-check that meets the mutation
    with monkeypatch.context() as patch:
        mutate(patch.setattr)
        # Threads may happen to wait for each other on the host, which makes that one run correct.
        for redundancy in (1, 2) * 10:
            with suppress(AssertionError, gpucc.GpuccError):
                product(redundancy, softgpu.devices - 1)
            softgpu.settle()
            if softgpu.violations():
                break
    assert MUTATIONS[mutate] in "\n".join(softgpu.violations(clear=True))


def test_a_missing_wait_on_the_host_gives_a_wrong_answer(softgpu, monkeypatch):
    device, host = get_device("cuda:0"), np.ones((1, 4, 4))
    softgpu.schedule = "lazy"
    sent = device.lane().fetch(Buffer(host, CPU))
    np.testing.assert_array_equal(device.download(sent), host)
    monkeypatch.setattr(CudaDevice, "wait_for", lambda self, event: None)
    assert np.isnan(device.download(sent)).all()


def test_events_that_spin_are_seen(softgpu, monkeypatch):
    import cupy

    event = cupy.cuda.Event
    monkeypatch.setattr(cupy.cuda, "Event", lambda block=False, **options: event(**options))
    device = get_device("cuda:0")
    softgpu.schedule = "lazy"
    with softgpu.counting() as counts:
        device.download(device.lane().fetch(Buffer(np.ones((1, 4, 4)), CPU)))
    assert any(wait.spins for wait in counts.waits)
