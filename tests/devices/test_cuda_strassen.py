"""Automatic plans by Strassen's algorithm on a GPU. A slow cuBLAS is assumed, so that small ones gain."""

import numpy as np
import pytest

import gpucc
from gpucc.devices import get_device
from gpucc.devices.cuda import speeds
from gpucc.engine import readings
from gpucc.planning import recursion
from gpucc.planning.request import Speeds
from tests.engine.structures import assert_both_promises, operands, triangular
from tests.engine.tools import DTYPES, gaussian

pytestmark = pytest.mark.gpu


@pytest.fixture
def engine(gpu, monkeypatch):
    for name, value in ("LEAST_REAL", 16), ("LEAST_COMPLEX", 16), ("LEAST_GPU_BLOCK", 7):
        monkeypatch.setattr(recursion, name, value)
    with gpucc.Engine([gpucc.Worker(gpu), gpucc.Worker(gpu)]) as engine:
        yield engine


@pytest.fixture
def product(gpu, engine, monkeypatch):
    monkeypatch.setattr(readings.LiveReadings, "speeds", lambda *_: Speeds(1, 1e3, 1e15))
    device = get_device(gpu)

    def multiply(a, b):
        x, y = device.xp.asarray(a), device.xp.asarray(b)
        plan, job = engine.plan(x, y), engine.submit(x, y)
        assert plan.code == (job.result(), job.report.code)[1]
        return device.to_host(job.result()), plan

    return multiply


@pytest.mark.parametrize("dtype", DTYPES)
def test_it_keeps_both_promises_within_the_memory_of_a_b_and_c(product, rng, dtype):
    a, b = gaussian(rng, 63, 255, 61, dtype)
    c, plan = product(a, b)
    assert isinstance(plan.code, gpucc.Strassen)
    assert plan.memory <= a.nbytes + b.nbytes + c.nbytes
    assert_both_promises(c, a, b)


def test_patterns_and_whole_numbers_are_left_to_cublas(product, rng):
    for a, b in operands(triangular, rng, 64, 256, 64), [np.rint(9 * x) for x in gaussian(rng, 64, 256, 64)]:
        c, plan = product(a, b)
        assert plan.direct
        assert_both_promises(c, a, b)


def test_special_values_land_where_numpy_puts_them(product, rng):
    a, b = gaussian(rng, 64, 256, 64)
    a[3, 5], b[7, 40] = np.nan, np.inf
    with np.errstate(all="ignore"):
        c, plan = product(a, b)
        np.testing.assert_allclose(c, a @ b, atol=1e-11)
    assert isinstance(plan.code, gpucc.Strassen)


def test_a_card_is_timed_only_once_its_products_repay_that_and_the_kernels(gpu, engine, monkeypatch):
    monkeypatch.setattr(speeds, "SIDES", (8, 16))
    monkeypatch.setattr(readings, "_GPU_PROBE", 1 << 14)
    monkeypatch.setattr(readings, "_bandwidths", {})
    live, dtype = engine._session.runtime._readings, np.dtype(float)
    speeds.product_rate.cache_clear()
    assert live.speeds(dtype, 1e12, gpu) is None
    assert speeds.product_rate.cache_info().currsize == 0
    found = live.speeds(dtype, np.inf, gpu)
    assert 0 < found.rate < np.inf and 0 < found.bandwidth < np.inf
    monkeypatch.setattr(speeds, "product_rate", lambda *_: 1e13)
    live._large_flops = 0
    assert [live.speeds(dtype, 8e13, gpu) is None for _ in range(3)] == [True, True, False]
