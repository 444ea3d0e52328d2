"""Puts the software GPU under CuPy, in this process. It imports nothing of the project's.

CuPy opens the driver and cuBLAS by name, so loading ours first is enough for those. The CUDA runtime is
linked into one of its modules, and would speak a private protocol to the driver. So each of its functions
is made to jump to ours, in this process's memory. No file of CuPy's is changed.
"""

import ctypes
import mmap
import os
import re
import subprocess
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p

DEFAULTS = {
    "devices": 1,
    "linked": 1,  # whether the devices can be given access to each other's memory
    "memory": 2 << 30,  # bytes on each device
    "driver_version": 13020,  # green contexts' streams need 12050; 0 means that there is no driver
    "cublas_version": 130100,
    "capability": 80,
    "multiprocessors": 108,
    "schedule": 0,  # an index into SCHEDULES
    "gflops": 0,  # if set, a product takes the time that this gives, and not the CPU's
    "busy_clock": 0,  # if set, events time a stream's work alone, as if the host never kept it waiting
    "emulation_bits": 0,  # if set, emulated float64 keeps this many below a line's largest entry
    "float64_error": 0,  # a relative error in every float64 product
}
SCHEDULES = ("mixed", "lazy", "eager")
_SIGNATURES = {  # of api/control.cc, where they are not all ints: the result, and then the arguments
    "set": (None, c_char_p, c_double),
    "get": (c_double, c_char_p),
    "seed": (None, c_size_t),
    "used": (c_size_t, c_int),
    "pinned": (c_size_t, c_int),
    "stream": (c_void_p, c_void_p),
    "released": (None, c_void_p, c_void_p, c_size_t),
    "record": (c_char_p, c_int),
    "violations": (c_char_p, c_int),
}
_KEPT = ("cudaGetErrorName", "cudaGetErrorString")  # these need no driver


def load(folder, runtime_module, seed=0, **settings):
    """Load the libraries in ``folder``, before CuPy is imported, and return the driver."""
    driver = ctypes.CDLL(f"{folder}/libcuda.so.1")
    for name in ("libcublasLt.so.13", "libcublas.so.13"):
        ctypes.CDLL(f"{folder}/{name}")
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(driver, f"softgpu_{name}")
        function.restype, function.argtypes = result, arguments
    for name, value in (DEFAULTS | settings).items():
        driver.softgpu_set(name.encode(), value)
    driver.softgpu_seed(seed)
    _redirect(runtime_module, driver)
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1",
        CUPY_ACCELERATORS="",  # CUB is shipped as machine code
        NVTX_INJECTION64_PATH=f"{folder}/libcuda.so.1",
    )
    os.environ.setdefault("CUPY_CACHE_DIR", os.path.join(os.path.dirname(folder), "kernels"))
    return driver


def _redirect(runtime_module, driver):
    listing = subprocess.run(
        ["nm", "--defined-only", runtime_module], capture_output=True, text=True, check=True
    )
    found = re.findall(r"(?m)^(\w+) [tT] (cuda[A-Z]\w+|PyInit_runtime)$", listing.stdout)
    offsets = {name: int(offset, 16) for offset, name in found}
    if "cudaMalloc" not in offsets:
        raise RuntimeError(f"{runtime_module} has no CUDA runtime with symbols; install gpucc[test-cuda]")
    base = _address(ctypes.CDLL(runtime_module).PyInit_runtime) - offsets.pop("PyInit_runtime")
    start = base + min(offsets.values()) & -mmap.PAGESIZE
    end = base + max(offsets.values()) + 16

    _protect(start, end, mmap.PROT_READ | mmap.PROT_WRITE)
    for name, offset in offsets.items():
        if name not in _KEPT:
            target = _address(getattr(driver, name, driver.softgpu_not_supported))
            jump = b"\x48\xb8" + target.to_bytes(8, "little") + b"\xff\xe0"  # mov rax, target; jmp rax
            ctypes.memmove(base + offset, jump, len(jump))
    _protect(start, end, mmap.PROT_READ | mmap.PROT_EXEC)


def _address(function):
    return ctypes.cast(function, c_void_p).value


def _protect(start, end, protection):
    if ctypes.CDLL(None, use_errno=True).mprotect(c_void_p(start), c_size_t(end - start), protection):
        raise OSError(ctypes.get_errno(), "cannot redirect the CUDA runtime")
