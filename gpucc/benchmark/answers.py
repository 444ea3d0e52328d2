"""Whether a device's answers are right, for ``gpucc doctor`` and the scenario ``gpu-checks``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpucc import Engine, Worker
from gpucc.codes import Code, accuracy
from gpucc.devices import CPU, get_device
from gpucc.devices.cuda import inventory
from gpucc.errors import AccuracyError

FLOATS = [np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")]
BFLOAT16_FROM = 80  # the first architecture whose tensor cores have it


def narrow_types(name: str) -> list[np.dtype[Any]]:
    """Those that this GPU's tensor cores should multiply."""
    architecture = inventory.card(int(name.partition(":")[2])).get("architecture", "sm_0")
    has_bfloat16 = int(architecture.removeprefix("sm_")) >= BFLOAT16_FROM
    return [dtype for dtype in inventory.narrow_types() if has_bfloat16 or dtype.name != "bfloat16"]


def product_error(
    name: str,
    dtype: np.dtype[Any],
    code: Code,
    shape: tuple[int, int, int],
    shares: Sequence[float | None] = (None, None),
) -> float:
    """Of a coded product of arrays on the device, relative to ‖row‖·‖column‖. A GPU checks itself first."""
    device, (m, k, n), rng = get_device(name), shape, np.random.default_rng(0)
    device.prepare(dtype)
    draws = rng.standard_normal((2, m, k)), rng.standard_normal((2, k, n))
    a, b = ((x + 1j * y if dtype.kind == "c" else x).astype(dtype) for x, y in draws)
    workers = [Worker(name, share=share) for share in shares]
    with Engine(workers, code=code, timeout=300) as engine, device.activate():
        job = engine.submit(device.xp.asarray(a), device.xp.asarray(b))
        c = job.result() if device is CPU else job.result().get()
    norms = np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=0))
    error = float((abs(c - a.astype(np.complex128) @ b) / norms).max())
    if not error <= accuracy.tolerance(dtype, k):
        raise AccuracyError(f"a coded {dtype} product differs from NumPy's by {error:.1e}")
    # The engine answers a wrong coded product by taking plain tiles instead, which would hide the fault.
    if job.report is not None and job.report.notes:
        raise AccuracyError(f"a coded {dtype} product needed repair: {'; '.join(job.report.notes)}")
    return error
