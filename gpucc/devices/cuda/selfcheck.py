"""A small coded product through every lane operation, which a GPU must get right before it is used."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc import blas
from gpucc.devices.base import Buffer, Lane, Scales
from gpucc.devices.cpu import CPU
from gpucc.devices.cuda import advice, launches, precision, program, transfers
from gpucc.devices.cuda.lane import CudaLane
from gpucc.devices.cuda.streams import Step
from gpucc.errors import DeviceError

# Blocks down and across, and m, k, n. They reach the vector and scalar kernels of both group sizes.
_CASES = ((2, (16, 24, 16)), (3, (24, 16, 24)), (2, (7, 5, 9)), (3, (13, 11, 7)))
_TOLERANCE = 200  # guessed: in units of roundoff; TF32 in place of float32 would err by thousands
_EMULATED_SIZE = 512  # guessed: cuBLAS would not bother to emulate a tiny product
_SPREADS = (4, 30)  # guessed: of the exponents in a line. More bits can serve the first, and not the second


def check(lane: CudaLane, dtype: np.dtype[Any]) -> float:
    """The largest relative error found. Raises DeviceError if it is too large, or if nothing runs."""
    device = lane.device
    precision.refuse_inexact_emulation(device.name, dtype)
    switch, wide = precision.emulation_switch(dtype), program.NARROW.get(dtype.char)
    try:
        try:
            errors = [
                _narrow_errors(lane, dtype, x) if wide else _errors(lane, dtype, t, x) for t, x in _CASES
            ]
            errors += [{"a survey is off": _survey_error(lane, dtype)}] if dtype.char != "b" else []
            errors += [_emulation_errors(lane, dtype, spread) for spread in _SPREADS if switch]
        finally:
            lane.close()
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{device.name} cannot run gpucc's {dtype} kernels: {type(error).__name__}: {error}"
        if "NOT_SUPPORTED" in str(error) or "ARCH_MISMATCH" in str(error):
            raise DeviceError(f"{cause}. This card lacks that type, so use a wider one") from error
        raise DeviceError(
            f"{cause}. They need NVRTC, cuBLAS and the CUDA headers: {advice.remedy()}"
        ) from error
    remedy = (
        f"Unset {switch}" if switch else 'Use device="cpu", and report this with the output of `gpucc doctor`'
    )
    for case in errors:
        for what, size in case.items():
            if not size <= _TOLERANCE * np.finfo(wide or dtype).eps / 2:
                raise DeviceError(
                    f"{device.name} failed its {dtype} self-check: {what} by {size:.1e}. {remedy}"
                )
    return max(max(case.values()) for case in errors)


def _errors(lane: Lane, dtype: np.dtype[Any], t: int, shape: tuple[int, int, int]) -> dict[str, float]:
    device, (m, k, n) = lane.device, shape
    rng = np.random.default_rng(shape)
    host_a, host_b = _random(rng, (2, m, k), dtype), _random(rng, (2, k, n), dtype)
    if m % 2:  # one matrix goes to another cuBLAS routine than a stack does
        host_a, host_b = host_a[:1], np.asfortranarray(host_b[0])[None]
    a, b = lane.fetch(Buffer(host_a, CPU)), lane.fetch(Buffer(host_b, CPU))
    scans = lane.start_scans(a, b, (2.0**-20, 2.0**20))
    (row_norms, row_sums), (column_norms, _) = (scan.result() for scan in scans)
    columns = np.exp2(np.frexp(column_norms)[1].astype(np.float64))

    # A product code with an orthogonal generator: it amplifies no error, and its transpose decodes.
    basis = blas.guarded(np.linalg.qr)(rng.standard_normal((t, t)))[0]
    left, right = basis.repeat(t, axis=0), np.tile(basis, (t, 1))
    shards_a = lane.encode(a, Scales(rows=scans[0].down), left[:, :, None])
    shards_b = lane.encode(b, Scales(columns=scans[1].down), right[:, None, :])
    results = [lane.multiply(x, y)[0] for x, y in zip(shards_a, shards_b, strict=True)]
    plain, wait = lane.multiply(a, b)
    wait()
    by_cublas = device.download(plain)
    coded, copied = (lane.fetch(Buffer(np.full(by_cublas.shape, np.nan, dtype), CPU)) for _ in range(2))
    lane.decode(results, np.kron(basis, basis).T, list(np.ndindex(t, t)), Scales(scans[0].up, columns), coded)
    lane.copy(coded, copied)
    residuals = lane.errors_at(a, b, plain, *map(np.arange, by_cublas.shape))

    return {
        "row norms differ from NumPy's": _distance(row_norms, np.linalg.norm(host_a, axis=2)),
        "column norms differ from NumPy's": _distance(column_norms, np.linalg.norm(host_b, axis=1)),
        "1-norms exceed NumPy's": max(0.0, float((row_sums / np.abs(host_a).sum(axis=2)).max()) - 1),
        "cuBLAS differs from NumPy": _distance(by_cublas, blas.matmul(host_a, host_b)),
        "a coded product differs from cuBLAS's": _distance(device.download(copied), by_cublas),
        "recomputed entries differ from cuBLAS's": float(residuals.max() / np.abs(by_cublas).max()),
    }


def _survey_error(lane: CudaLane, dtype: np.dtype[Any]) -> float:
    """1 unless it tells a row of few values, in no order, from one of distinct fractions."""
    rows = np.stack([np.arange(16) % 3 + 1, (np.arange(16) * 7 % 16) + 0.5]).astype(dtype)[:, None]
    there = lane.fetch(Buffer(rows, CPU))
    with Step(lane.compute, "survey", there) as step:
        receive = transfers.start_download(step, launches.survey(step, there.array, [slice(16)], 1e-3))
    return float(list(map(launches.read_survey, receive())) != [(True, False), (False, True)])


def _narrow_errors(lane: Lane, dtype: np.dtype[Any], shape: tuple[int, int, int]) -> dict[str, float]:
    """Entries with all the digits that the narrowest type holds, so that narrow sums would show."""
    device, (m, k, n), batch = lane.device, shape, 2 - shape[0] % 2
    rng = np.random.default_rng(shape)
    host_a, host_b = (rng.integers(-128, 128, (batch, *x)).astype(np.float64) for x in [(m, k), (k, n)])
    a, b = (lane.fetch(Buffer(x.astype(dtype), CPU)) for x in (host_a, host_b))
    return {
        "a widened copy differs from NumPy's": _distance(device.download(lane.widen(a)), host_a),
        "cuBLAS differs from NumPy": _distance(
            device.download(lane.multiply(a, b)[0]), blas.matmul(host_a, host_b)
        ),
    }


def _emulation_errors(lane: Lane, dtype: np.dtype[Any], spread: int) -> dict[str, float]:
    """A's small entries meet B's large ones, so each counts, and too few bits for a line would show."""
    rng, n = np.random.default_rng(spread), _EMULATED_SIZE
    a, b = (_random(rng, (1, n, n), dtype) for _ in range(2))
    scales = np.exp2(rng.integers(-spread, spread + 1, n)).astype(a.real.dtype)
    left, right = (lane.fetch(Buffer(x, CPU)) for x in (a * scales, b / scales[:, None]))
    found = lane.device.download(lane.multiply(left, right)[0])
    return {"an emulated product differs from NumPy's": _distance(found, blas.matmul(a, b))}


def _random(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values).astype(dtype)


def _distance(found: NDArray[Any], expected: NDArray[Any]) -> float:
    with np.errstate(all="ignore"):
        return float(np.abs(found - expected).max() / np.abs(expected).max())
