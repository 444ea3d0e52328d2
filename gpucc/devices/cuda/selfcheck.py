"""A small coded product through every lane operation, which a GPU must get right before it is used."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Buffer, Device, Lane, Scales
from gpucc.devices.cpu import CPU
from gpucc.errors import DeviceError

# Blocks down and across, and m, k, n. They reach the vector and scalar kernels of both group sizes.
_CASES = ((2, (16, 24, 16)), (3, (24, 16, 24)), (2, (7, 5, 9)), (3, (13, 11, 7)))
_TOLERANCE = 200  # in units of roundoff; TF32 in place of float32 would err by thousands


def check(device: Device, dtype: np.dtype[Any]) -> float:
    """The largest relative error found. Raises DeviceError if it is too large, or if nothing runs."""
    try:
        lane = device.lane()
        try:
            errors = [_errors(lane, dtype, *case) for case in _CASES]
        finally:
            lane.close()
    except MemoryError:
        raise
    except Exception as error:
        raise DeviceError(
            f"{device.name} cannot run gpucc's {dtype} kernels: {type(error).__name__}: {error}. "
            'They need NVRTC, cuBLAS and the CUDA headers: install "gpucc[cuda13]", or "gpucc[cuda12]" for a '
            "CUDA 12 driver or a card older than Turing"
        ) from error
    for case in errors:
        for what, size in case.items():
            if not size <= _TOLERANCE * device.unit_roundoff(dtype):
                raise DeviceError(
                    f"{device.name} failed its {dtype} self-check: {what} by {size:.1e}. "
                    'Use device="cpu", and report this with the output of `gpucc doctor`'
                )
    return max(max(case.values()) for case in errors)


def _errors(lane: Lane, dtype: np.dtype[Any], t: int, shape: tuple[int, int, int]) -> dict[str, float]:
    device, (m, k, n) = lane.device, shape
    rng = np.random.default_rng(shape)
    host_a, host_b = _random(rng, (2, m, k), dtype), _random(rng, (2, k, n), dtype)
    if m % 2:  # one matrix goes to another cuBLAS routine than a stack does
        host_a, host_b = host_a[:1], np.asfortranarray(host_b[0])[None]
    a, b = lane.fetch(Buffer(host_a, CPU)), lane.fetch(Buffer(host_b, CPU))
    row_norms, column_norms = lane.norms(a, 2), lane.norms(b, 1)
    rows, columns = (np.exp2(np.frexp(norms)[1].astype(np.float64)) for norms in (row_norms, column_norms))

    # A product code with an orthogonal generator: it amplifies no error, and its transpose decodes.
    basis = np.linalg.qr(rng.standard_normal((t, t)))[0]
    left, right = basis.repeat(t, axis=0), np.tile(basis, (t, 1))
    shards_a = lane.encode(a, Scales(rows=1 / rows), left[:, :, None])
    shards_b = lane.encode(b, Scales(columns=1 / columns), right[:, None, :])
    results = [lane.multiply(x, y)[0] for x, y in zip(shards_a, shards_b, strict=True)]
    plain, wait = lane.multiply(a, b)
    wait()
    by_cublas = device.download(plain)
    coded, copied = (lane.fetch(Buffer(np.full(by_cublas.shape, np.nan, dtype), CPU)) for _ in range(2))
    lane.decode(results, np.kron(basis, basis).T, list(np.ndindex(t, t)), Scales(rows, columns), coded)
    lane.copy(coded, copied)

    return {
        "row norms differ from NumPy's": _distance(row_norms, np.linalg.norm(host_a, axis=2)),
        "column norms differ from NumPy's": _distance(column_norms, np.linalg.norm(host_b, axis=1)),
        "cuBLAS differs from NumPy": _distance(by_cublas, host_a @ host_b),
        "a coded product differs from cuBLAS's": _distance(device.download(copied), by_cublas),
    }


def _random(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


def _distance(found: NDArray[Any], expected: NDArray[Any]) -> float:
    with np.errstate(all="ignore"):
        return float(np.abs(found - expected).max() / np.abs(expected).max())
