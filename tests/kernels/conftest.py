import os

import pytest

from tests.kernels import emulator, nvrtc


def _require(reason):
    if reason and os.environ.get("CI"):
        pytest.fail(f"CI must verify the kernels, but {reason}")
    if reason:
        pytest.skip(reason)


@pytest.fixture(scope="session")
def needs_nvrtc():
    _require(nvrtc.missing())


@pytest.fixture(scope="session")
def needs_gxx():
    _require(emulator.missing())


@pytest.fixture(scope="session", params=["address", "thread"])
def sanitizer(request, needs_gxx):
    _require(None if emulator.runtime_of(request.param) else f"g++ has no {request.param} sanitizer")
    return request.param
