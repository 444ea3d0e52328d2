import os
import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

HARDWARE = pytest.param("hardware", marks=pytest.mark.gpu)


def pytest_collection_modifyitems(config, items):
    """Tests for real hardware run only when ``-m`` asks for them."""
    if "gpu" not in config.getoption("markexpr"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("gpu")])
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]


@pytest.fixture
def seed(request):
    return zlib.crc32(request.node.nodeid.encode()) + int(os.environ.get("GPUCC_TEST_SEED", "0"))


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


@pytest.fixture
def standin(seed):
    """The stand-in for CuPy, installed for one test."""
    from tests.standin import installed

    with installed(seed) as handle:
        yield handle


def _device_name(request):
    if request.param == "standin":
        request.getfixturevalue("standin")
    elif request.param == "hardware":
        from gpucc.devices import get_device

        get_device("cuda:0")
    return "cpu" if request.param == "cpu" else "cuda:0"


@pytest.fixture(params=["cpu", "standin", HARDWARE])
def device(request):
    """A device's name: the CPU, a GPU of the stand-in, or a real GPU."""
    return _device_name(request)


@pytest.fixture(params=["standin", HARDWARE])
def gpu(request):
    return _device_name(request)


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time at which they were made, and every xdist worker must collect the same names."""
    return argname if isinstance(val, bytes) else None
