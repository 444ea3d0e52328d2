"""The scenarios behind ``gpucc bench``.

A scenario is a generator function that takes ``BenchSettings`` and yields a ``Row`` for each case. It
times gpucc and a peer in turns, checks both answers, and names the target if there is one::

    def healthy(settings: BenchSettings) -> Iterator[Row]:
        n = 512 if settings.quick else 4096
        a, b = operands(n)
        with Engine(...) as engine:
            timings = interleave({"ours": lambda: engine.matmul(a, b), "numpy": lambda: a @ b},
                                 rounds=5, check=checker(a, b))
        yield Row.compare(f"N = {n}", timings["ours"], timings["numpy"], target=settings.target(at_most(1.1)))
"""

from gpucc.benchmark.rows import BenchSettings, Row, Target, at_least, at_most
from gpucc.benchmark.timing import Timed, checker, interleave, operands, spread_of

__all__ = [
    "BenchSettings",
    "Row",
    "Target",
    "Timed",
    "at_least",
    "at_most",
    "checker",
    "interleave",
    "operands",
    "spread_of",
]
