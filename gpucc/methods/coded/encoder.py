"""One side of a coded product: its scales, and its shards, encoded on demand and in batches."""

from __future__ import annotations

from itertools import islice

from gpucc import threads
from gpucc.codes import Point
from gpucc.delay.costs import batch_length
from gpucc.devices import CPU, Buffer, Lane, Scales
from gpucc.devices.base import Doubles, Scan
from gpucc.methods.coded.staging import Upload
from gpucc.methods.coded.tiling import Layout
from gpucc.verify.scaling import Lines, safe_range
from gpucc.workers.base import Shard


class Encoder:
    """A on the left or, given that as ``partner``, B on the right. Any thread may ask for shards."""

    def __init__(
        self,
        source: Buffer,
        layout: Layout,
        intake: Lane,
        encode: Lane,
        partner: Encoder | None = None,
        *,
        fixed_bits: bool = False,
    ) -> None:
        scheme, self.device, self.dtype = layout.scheme, intake.device, layout.dtype
        self._count = scheme.columns if partner else scheme.rows  # of its blocks of lines
        self._upload = Upload(source, intake, *((2, layout.block.n) if partner else (1, layout.block.m)))
        self._shard_shape = layout.block[2:] if partner else layout.block[1:3]
        self._buffer = source if source.device is self.device and source.array.dtype == self.dtype else None
        self._axis = 1 if partner else 2  # along which its lines run
        self.fixed_bits = fixed_bits  # then plain blocks are copied, so BLAS gets the same call everywhere
        self._layout, self._tiles = layout, scheme.tiles
        self.intake, self._encode = intake, encode
        self._partner = partner
        self._lock = threads.RLock()
        self.scan: Scan | None = None
        self._lines: Lines | None = None
        self._measuring = threads.RLock()  # a wait for the scan must not hold up the encoding
        self._twins = layout.twins if partner else {}
        self._upcoming = dict.fromkeys(self._twins.values() or layout.coded_points)  # to encode, in order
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
                self._buffer = self._buffer or self.intake.widen(self._upload.whole())
        return self._buffer

    @property
    def lines(self) -> Lines:
        """The operand is scanned on first use, which a healthy systematic job never comes to."""
        if self._lines is not None:
            return self._lines
        with self._measuring:
            if self._lines is None:
                partner = self._partner.lines if self._partner else None
                norms, sums = self.scan.result() if self.scan else self.intake.scan(self.buffer, self._axis)
                self._lines = Lines(norms, sums, self._layout.shape.k, self.dtype, partner)
            return self._lines

    @property
    def down(self) -> Buffer | Doubles:
        """The lines' factors. The device's own are taken if it has them, since they need not be sent."""
        return (self.scan and self.scan.down) or self.lines.down

    @property
    def up(self) -> Buffer | Doubles:
        return (self.scan and self.scan.up) or self.lines.up

    def scan_ahead(self, right: Encoder) -> None:
        """Have the device scale both sides by itself, without a wait for ``lines``. See ``agrees``."""
        self.scan, right.scan = self.intake.start_scans(self.buffer, right.buffer, safe_range(self.dtype))

    def agrees(self) -> bool:
        """Whether the device scaled as ``lines`` does. It cannot tell what the partner makes special."""
        if self.scan is None or (lines := self.lines).ordinary:
            return True
        least, most = safe_range(self.dtype)
        return not (lines.special & (least <= lines.norms) & (lines.norms < most)).any()

    def shard(self, point: Point) -> Shard:
        if tile := self._tiles.get(point):
            index = tile[1] if self._partner else tile[0]
            return self._blocks.get(index) or self._block(index)
        if (twin := self._twins.get(point)) is not None:
            if twin not in self._kept:  # workers that met at the lock for every task would fall into step
                with self._lock:
                    if twin not in self._kept:
                        self._kept[twin] = Shard(self._take(twin), shared=True)
            return self._kept[twin]
        return Shard(self._encoded.pop(point, None) or self._take(point))

    def _block(self, index: int) -> Shard:
        view = self._upload.block(index)
        # Tensor cores read int8 along the inner dimension alone. Turned here, a block serves all its tiles.
        turned = self._partner and view.array.dtype.kind == "i" and view.array.strides[1] != 1
        if not (self.fixed_bits or turned):
            return self._blocks.setdefault(index, Shard(view, shared=True))
        with self._lock:
            if index not in self._blocks:
                copy = (
                    self._encode.dense(view.transposed()).transposed() if turned else self._encode.dense(view)
                )
                self._blocks[index] = Shard(copy, shared=True)
            return self._blocks[index]

    def _take(self, point: Point) -> Buffer:
        with self._lock:
            if (ready := self._encoded.pop(point, None)) is not None:
                return ready
            source, down, blocks = self.buffer, self.down, self._layout.scheme.inner * self._count
            length = batch_length(blocks, max(1, source.array.nbytes // blocks), self.device is not CPU)
            self._upcoming.pop(point, None)
            points = point, *islice(self._upcoming, length - 1)
            alpha, beta = self._layout.coefficients(points)
            scales = Scales(None, down) if self._partner else Scales(down, None)
            first, *rest = self._encode.encode(
                source, scales, beta if self._partner else alpha, self._shard_shape
            )
            for later, buffer in zip(points[1:], rest, strict=True):
                self._upcoming.pop(later, None)
                self._encoded[later] = buffer
            return first
