"""Tensors on a GPU are read and written in the order of PyTorch's current stream."""

import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import ml_dtypes
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpucc import Engine, PolyDot, Worker
from gpucc.devices.cuda.streams import made_current
from tests.devices.products import on_gpu
from tests.frontend.fakes import IDLE_AUTOGRAD


@pytest.fixture
def torch(gpu, monkeypatch):
    """As much of PyTorch as gpucc uses, over CuPy. Its current stream is its own, and each thread's."""
    import cupy

    state = threading.local()

    def wrapped(stream):
        return SimpleNamespace(own=stream, cuda_stream=stream.ptr, device=SimpleNamespace(index=0))

    def current_stream(device=None):
        return getattr(state, "stream", None) or wrapped(cupy.cuda.Stream.null)

    @contextmanager
    def stream(chosen):
        before, state.stream = current_stream(), chosen
        try:
            yield
        finally:
            state.stream = before

    class Tensor:
        requires_grad, is_cuda, device = False, True, 0
        resolve_conj = resolve_neg = bfloat16 = lambda self: self

        def __init__(self, array):
            self.array, self.dtype = array, array.dtype.name

        def __dlpack_device__(self):
            return self.array.__dlpack_device__()

        def __dlpack__(self, **options):
            with made_current(cupy, current_stream().own):  # the consumer's stream then waits for it
                return self.array.__dlpack__(**options)

        def fill_(self, value):
            with made_current(cupy, current_stream().own):
                self.array.fill(value)

        def numpy(self):
            with made_current(cupy, current_stream().own):
                return self.array.get()

    def from_dlpack(array):
        current_stream().own.wait_event(cupy.cuda.get_current_stream().record())
        return Tensor(array)

    module = SimpleNamespace(
        Tensor=Tensor,
        from_dlpack=from_dlpack,
        bfloat16="bfloat16",
        **IDLE_AUTOGRAD,
        cuda=SimpleNamespace(
            current_stream=current_stream,
            stream=stream,
            Stream=lambda: wrapped(cupy.cuda.Stream(non_blocking=True)),
        ),
    )
    monkeypatch.setitem(sys.modules, "torch", module)
    return module


@pytest.mark.parametrize("code", ["auto", PolyDot(1, 2)], ids=str)
@pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype(ml_dtypes.bfloat16)], ids=str)
def test_a_tensor_may_be_overwritten_on_its_stream_as_soon_as_it_is_submitted(gpu, torch, code, dtype):
    import cupy

    with Engine([Worker(gpu)] * 2, code=code) as engine, torch.cuda.stream(torch.cuda.Stream()):
        x, y, out = map(torch.from_dlpack, on_gpu(*np.ones((3, 8, 8), dtype)))
        jobs = []
        for value in 1, 2, 3:
            x.fill_(value)
            jobs.append(engine.submit(x, y))
        x.fill_(4)
        jobs.append(engine.submit(x, y, out))
        x.fill_(5)
        results = [job.result() for job in jobs] + [engine.matmul(x, y)]
        x.fill_(6)
        for value, c in enumerate(results, 1):
            assert_array_equal(c.numpy(), np.full((8, 8), 8 * value, dtype), strict=True)
    assert cupy.cuda.get_current_stream() == cupy.cuda.Stream.null


def test_cupys_own_stream_stays_in_order_with_a_call_that_has_a_tensor(gpu, torch):
    import cupy

    with Engine([Worker(gpu)]) as engine, torch.cuda.stream(torch.cuda.Stream()):
        x = torch.from_dlpack(*on_gpu(np.ones((8, 8), "f")))
        with cupy.cuda.Stream(non_blocking=True):
            y = cupy.full((8, 8), 2, "f")
            job = engine.submit(x, y)
            y.fill(3)
            assert_array_equal(job.result().numpy(), np.full((8, 8), 16, "f"))
