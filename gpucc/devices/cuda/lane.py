"""A lane on a GPU: one stream for kernels and products, fed by the GPU's one stream for incoming copies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gpucc.devices.base import Buffer, Doubles, Lane, Scales, Scan, SourceLost
from gpucc.devices.cuda import gemm, launches, transfers
from gpucc.devices.cuda.context import CudaContext
from gpucc.devices.cuda.partitions import Partition
from gpucc.devices.cuda.streams import Queue, StreamStep
from gpucc.errors import DeviceError


class CudaLane(Lane):
    device: CudaContext

    def __init__(self, compute: Queue, inbound: Queue, partition: Partition | None = None) -> None:
        self.device = compute.device
        self.compute = compute
        self.inbound = inbound  # so that the next task's operands arrive during this task's product
        self._partition = partition

    def fetch(self, source: Buffer) -> Buffer:
        if source.device is self.device:
            return source
        if isinstance(source.array, np.ndarray):
            return transfers.upload(self.inbound, source.array)
        peer = cast(CudaContext, source.device)
        try:
            return transfers.from_peer(self.inbound, source, peer.outbound)
        except DeviceError as error:
            peer.probe()
            if self.device.failed or not peer.failed:
                raise
            raise SourceLost(
                f"{peer.name} failed while {self.device.name} read from it; "
                "CUDA cannot recover from this: restart the process"
            ) from error

    def scan(self, x: Buffer, axis: int) -> tuple[Doubles, Doubles]:
        if not x.array.size:
            zeros = np.zeros((len(x.array), x.array.shape[3 - axis]))
            return zeros, zeros
        return self.start_scan(x, axis).result()

    def start_scan(self, x: Buffer, axis: int, safe: tuple[float, float] | None = None) -> Scan:
        array, batch, dtype = x.array, len(x.array), x.array.dtype
        with self._step("scan", x) as step:
            found = launches.norms(step, array[:1] if array.strides[0] == 0 else array, axis)
            down = safe and Buffer(
                launches.line_scales(step, found, batch, dtype, safe), self.device, step.done
            )
            receive = transfers.start_download(step, found)

        def result() -> tuple[Doubles, Doubles]:
            host = receive()
            return launches.read_norms(host if len(host) == batch else host.repeat(batch, axis=0), dtype)

        return Scan(down, result)

    def errors_at(self, a: Buffer, b: Buffer, c: Buffer, *entries: NDArray[np.intp]) -> Doubles:
        sums = self._residuals(a, b, c, entries, squares=False)
        return np.hypot(sums[0], sums[1])

    def errors_in(
        self, a: Buffer, b: Buffer, c: Buffer, item: int, rows: slice, columns: slice
    ) -> tuple[Doubles, Doubles]:
        (_, m, n), items = c.array.shape, np.array([item])
        entries = items, np.arange(*rows.indices(m)), np.arange(*columns.indices(n))
        sums = self._residuals(a, b, c, entries, squares=True)
        return np.hypot(sums[0, 0], sums[1, 0]), np.sqrt(sums[2, 0] * sums[3, 0])

    def widen(self, x: Buffer) -> Buffer:
        if (dtype := self.device.product_type(x.array.dtype)) == x.array.dtype:
            return x
        with self._step("copy", x) as step:
            wide = launches.converted(step, x.array, dtype)
        return Buffer(wide, self.device, step.done)

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Buffer:
        with self._step("copy") as step:
            return Buffer(step.empty(shape, dtype), self.device, step.done)

    def dense(self, x: Buffer) -> Buffer:
        with self._step("copy", x) as step:
            copy = launches.dense_copy(step, x.array)
        return Buffer(copy, self.device, step.done)

    def encode(self, x: Buffer, scales: Scales, coefficients: Doubles) -> list[Buffer]:
        factors = Scales(*(s.array if isinstance(s, Buffer) else s for s in scales))
        with self._step("encode", x, *(s for s in scales if isinstance(s, Buffer))) as step:
            shards = launches.encode(step, x.array, factors, coefficients)
        return [Buffer(shard, self.device, step.done) for shard in shards]

    def multiply(self, a: Buffer, b: Buffer, out: Buffer | None = None) -> tuple[Buffer, Callable[[], float]]:
        device = self.device
        device.prepare(a.array.dtype)  # no product in a dtype whose self-check has not passed
        with self._step("multiply", a, b, *([] if out is None else [out])) as step:
            if out is None:
                shape = *a.array.shape[:2], b.array.shape[2]
                out = Buffer(step.empty(shape, self.device.product_type(a.array.dtype)), device)
            run = gemm.prepare(step, a.array, b.array, out.array)
            began, ended = device.xp.cuda.Event(), device.xp.cuda.Event()
            with self._partition.aiming_cublas() if self._partition else nullcontext():
                began.record(step.stream)  # after the waits for the operands, which are not the worker's time
                run()
                ended.record(step.stream)
        out.ready = done = step.done

        def wait() -> float:
            device.wait_for(done)
            with device.guarded():
                return float(device.xp.cuda.get_elapsed_time(began, ended)) / 1e3

        return out, wait

    def decode(
        self,
        results: Sequence[Buffer],
        weights: Doubles,
        tiles: Sequence[tuple[int, int]],
        scales: Scales,
        out: Buffer,
    ) -> None:
        with self._step("decode", *results, out) as step:
            launches.decode(step, [result.array for result in results], weights, tiles, scales, out.array)
        out.ready = step.done

    def copy(self, source: Buffer, out: Buffer) -> None:
        with self._step("copy", source, out) as step:
            launches.copy(step, source.array, out.array)
        out.ready = step.done

    def wait(self, buffer: Buffer) -> None:
        self.device.wait_for(buffer.ready)

    def close(self) -> None:
        if self._partition:
            self._partition.release()
        self.device.give_back(self.compute.stream, self.inbound.stream)

    def _residuals(
        self, a: Buffer, b: Buffer, c: Buffer, entries: Sequence[NDArray[np.intp]], *, squares: bool
    ) -> Doubles:
        with self._step("check", a, b, c) as step:
            shares = launches.residuals(step, a.array, b.array, c.array, entries, squares=squares)
            receive = transfers.start_download(step, shares)
        with np.errstate(all="ignore"):
            return np.moveaxis(receive().sum(axis=1), -1, 0)

    def _step(self, label: str, *buffers: Buffer) -> AbstractContextManager[StreamStep]:
        # A kernel given another device's address would ruin the process's CUDA context.
        for buffer in buffers:
            if buffer.device is not self.device:
                raise ValueError(f"{label} on {self.device.name} was given a buffer of {buffer.device.name}")
        return self.compute.step(label, *buffers)
