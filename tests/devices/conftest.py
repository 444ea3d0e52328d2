"""The ``gpu`` fixture, for tests of the CUDA path that also make sense on real hardware."""

import pytest

from gpucc.devices import get_device
from tests.standin import installed


@pytest.fixture(params=["standin", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The Device "cuda:0". Its ``xp`` is the stand-in, or CuPy itself under ``-m gpu``."""
    if request.param == "real":
        yield get_device("cuda:0")
    else:
        with installed(request.node.name):
            yield get_device("cuda:0")


@pytest.fixture
def second_gpu(gpu):
    if gpu.xp.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    return get_device("cuda:1")
