"""cupy.cuda.runtime. Names without an underscore are exported."""

from tests.standin import machine as _machine
from tests.standin import streams as _streams

CUDA_R_32F, CUDA_R_64F, CUDA_C_32F, CUDA_C_64F = 0, 1, 4, 5
streamLegacy, streamPerThread = 1, 2
CUDARuntimeError = _machine.CUDARuntimeError


def getDeviceCount():
    with _machine.entered() as machine:
        if not machine.devices:
            raise CUDARuntimeError(100)
        return machine.devices


def getDevice():
    return _streams.Device().id


def setDevice(device):
    _streams.Device(device).use()


def deviceSynchronize():
    _streams.Device().synchronize()


def memGetInfo():
    return _streams.Device().mem_info


def driverGetVersion():
    return 13000


def runtimeGetVersion():
    return 13000


def getDeviceProperties(device):
    memory = _streams.Device(device).mem_info[1]
    return {
        "name": b"Stand-in (no GPU)",
        "major": 8,
        "minor": 0,
        "totalGlobalMem": memory,
        "multiProcessorCount": 2,
    }
