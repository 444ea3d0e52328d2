import pytest

from tests.kernels import emulator, nvrtc
from tests.kernels.tools import require


@pytest.fixture(scope="session")
def needs_nvrtc():
    require(nvrtc.missing())


@pytest.fixture(scope="session")
def needs_gxx():
    require(emulator.missing())


@pytest.fixture(scope="session", params=["address", "thread"])
def sanitizer(request, needs_gxx):
    require(None if emulator.runtime_of(request.param) else f"g++ has no {request.param} sanitizer")
    return request.param
