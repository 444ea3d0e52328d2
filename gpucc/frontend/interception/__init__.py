"""``gpucc.torch_mode``, and its statistics."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gpucc.frontend.default import session_for
from gpucc.frontend.engine import Engine
from gpucc.frontend.interception.routing import CODED, DIRECT, TensorRouter
from gpucc.tables import Table, Tabular


class TorchStats(Tabular):
    """Where the products of a ``torch_mode`` block have gone so far.

    Each attribute is a ``collections.Counter`` of calls, by the name of PyTorch's kernel. ``@``, ``linear``
    and ``einsum`` appear as the ``mm``, ``addmm`` or ``bmm`` that they come down to.

    Attributes:
        coded: Those that the engine's workers took.
        direct: Those for which the engine's plan was a direct product, in the caller's thread.
        left: Those that the engine cannot take, such as fused attention and convolutions.
    """

    def __init__(self, router: TensorRouter) -> None:
        self._router = router

    coded = property(lambda self: self._calls(lambda route: route == CODED))
    direct = property(lambda self: self._calls(lambda route: route == DIRECT))
    left = property(lambda self: self._calls(lambda route: route not in (CODED, DIRECT)))

    def _calls(self, chosen: Callable[[str], bool]) -> Counter[str]:
        calls: Counter[str] = Counter()
        for row in self._router.rows():
            if chosen(row.route):
                calls[row.kernel] += row.calls
        return calls

    def _table(self) -> Table:
        rows = [
            [row.kernel, f"{row.calls:,}", f"{row.flops / 1e9:.3g}" if row.flops else "-", row.route]
            for row in self._router.rows()
        ]
        totals = f"{self.coded.total():,} coded, {self.direct.total():,} direct, {self.left.total():,} left"
        return Table(rows, ("kernel", "calls", "GFLOP", "route"), [f"products: {totals} to PyTorch"])


@contextmanager
def torch_mode(engine: Engine | None = None) -> Iterator[TorchStats]:
    """Within the block, PyTorch's matrix products go through ``engine``, forward and backward.

    The model needs no change. The engine is by default the one that ``matmul`` would use. The mode holds
    for this thread, and for the backward passes that it starts. ``with torch_mode(engine) as stats`` gives
    a ``TorchStats``.
    """
    session = session_for(engine)
    session.dispatcher.check_open()
    from gpucc.frontend.interception.hooks import intercepted

    with intercepted(router := TensorRouter(session)):
        yield TorchStats(router)
