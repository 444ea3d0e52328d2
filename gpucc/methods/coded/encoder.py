"""One side of a coded product: its scales, and its shards, encoded on demand and in batches."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import lru_cache

from gpucc.codes import Point, Scheme
from gpucc.delay.costs import batch_length
from gpucc.devices import CPU, Buffer, Lane, Scales
from gpucc.devices.base import Scan
from gpucc.methods.coded.staging import Upload
from gpucc.verify.scaling import Lines, equilibrate, safe_range
from gpucc.workers.base import Shard


@lru_cache(maxsize=64)
def twins(scheme: Scheme, count: int) -> dict[Point, Point]:
    """For a job's points, the first point with the same shard of B; empty unless few shards are distinct.

    PolyDot's β depends on x only through ``T_t(x)``, which takes each value t times if t divides ``count``.
    """
    if scheme.systematic:
        return {}
    points = scheme.points(count)
    first: dict[bytes, Point] = {}
    betas = scheme.coefficients(points)[1] + 0.0
    found = {p: first.setdefault(beta.tobytes(), p) for p, beta in zip(points, betas, strict=True)}
    return found if len(first) <= min(count // 2, 2.5 * scheme.inner * scheme.columns) else {}


class Encoder:
    """A on the left or, given that as ``partner``, B on the right. Any thread may ask for shards."""

    def __init__(
        self,
        source: Buffer,
        scheme: Scheme,
        intake: Lane,
        encode: Lane,
        partner: Encoder | None = None,
        *,
        fixed_bits: bool = False,
    ) -> None:
        self.device, self.shape = intake.device, source.array.shape
        self.dtype = self.device.product_type(source.array.dtype)
        self._upload = Upload(source, intake, *((2, scheme.columns) if partner else (1, scheme.rows)))
        self._buffer: Buffer | None = None
        self._axis = 1 if partner else 2  # along which its lines run
        self.fixed_bits = fixed_bits  # then plain blocks are copied, so BLAS gets the same call everywhere
        self._scheme = scheme
        self.intake, self._encode = intake, encode
        self._partner = partner
        self._lock = threading.RLock()
        self._scan: Scan | None = None
        self._lines: Lines | None = None
        self._measuring = threading.RLock()  # a wait for the scan must not hold up the encoding
        self._twins: dict[Point, Point] = {}
        self._upcoming: dict[Point, None] = {}
        self._encoded: dict[Point, Buffer] = {}
        self._kept: dict[Point, Shard] = {}
        self._blocks: dict[int, Shard] = {}

    @property
    def plain(self) -> Buffer:
        """The whole operand, in the type in which plain tiles read it."""
        return self._upload.whole()

    @property
    def buffer(self) -> Buffer:
        """The whole operand, in the type of the products."""
        if self._buffer is None:
            with self._measuring:
                self._buffer = self._buffer or self.intake.widen(self.plain)
        return self._buffer

    @property
    def lines(self) -> Lines:
        """The operand is scanned on first use, which a healthy systematic job never comes to."""
        if self._lines is not None:
            return self._lines
        with self._measuring:
            if self._lines is None:
                partner = self._partner.lines if self._partner else None
                norms, sums = self._scan.result() if self._scan else self.intake.scan(self.buffer, self._axis)
                self._lines = equilibrate(norms, sums, self.shape[self._axis], self.dtype, partner)
            return self._lines

    def scan_ahead(self) -> None:
        """Have the device scale and encode by itself, without a wait for ``lines``. See ``agrees``."""
        self._scan = self.intake.start_scan(self.buffer, self._axis, safe_range(self.dtype))

    def agrees(self) -> bool:
        """Whether the device scaled as ``lines`` does. It cannot tell what the partner makes special."""
        if self._scan is None:
            return True
        (least, most), lines = safe_range(self.dtype), self.lines
        return not (lines.special & (least <= lines.norms) & (lines.norms < most)).any()

    def expect(self, points: Sequence[Point], same: dict[Point, Point] | None = None) -> None:
        """Name the points to encode ahead of need, in order, and those that share a shard."""
        with self._lock:
            self._twins = same or {}
            tiles, twin = self._scheme.tiles, self._twins.get
            self._upcoming = {twin(p, p): None for p in points if p not in tiles}

    def shard(self, point: Point) -> Shard:
        if tile := self._scheme.tiles.get(point):
            index = tile[1] if self._partner else tile[0]
            return self._blocks.get(index) or self._block(index)
        if (twin := self._twins.get(point)) is not None:
            if twin not in self._kept:  # workers that met at the lock for every task would fall into step
                with self._lock:
                    if twin not in self._kept:
                        self._kept[twin] = Shard.of(self._take(twin), shared=True)
            return self._kept[twin]
        return Shard.of(self._take(point), shared=False)

    def _block(self, index: int) -> Shard:
        view = self._upload.block(index)
        # Tensor cores read int8 along the inner dimension alone. Turned here, a block serves all its tiles.
        turned = self._partner and view.array.dtype.kind == "i" and view.array.strides[1] != 1
        if not (self.fixed_bits or turned):
            return self._blocks.setdefault(index, Shard.of(view, shared=True))
        with self._lock:
            if index not in self._blocks:
                copy = (
                    self._encode.dense(view.transposed()).transposed() if turned else self._encode.dense(view)
                )
                self._blocks[index] = Shard.of(copy, shared=True)
            return self._blocks[index]

    def _take(self, point: Point) -> Buffer:
        if (ready := self._encoded.pop(point, None)) is not None:
            return ready
        with self._lock:
            if (ready := self._encoded.pop(point, None)) is not None:
                return ready
            scheme, array = self._scheme, self.buffer.array
            down = (self._scan and self._scan.down) or self.lines.down
            blocks = scheme.inner * (scheme.columns if self._partner else scheme.rows)
            length = batch_length(blocks, max(1, array.nbytes // blocks), self.device is not CPU)
            self._upcoming.pop(point, None)
            points = [point, *(p for p, _ in zip(self._upcoming, range(length - 1), strict=False))]
            alpha, beta = scheme.coefficients(points)
            scales = Scales(None, down) if self._partner else Scales(down, None)
            first, *rest = self._encode.encode(self.buffer, scales, beta if self._partner else alpha)
            for later, buffer in zip(points[1:], rest, strict=True):
                self._upcoming.pop(later, None)
                self._encoded[later] = buffer
            return first
