"""What coding costs on a good day: two plain CPU workers beside ``numpy.matmul`` on the same cores."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucc import Engine, Entangled, PolyDot, Systematic, Worker, blas
from gpucc.benchmark.rows import BenchSettings, Row, at_most
from gpucc.benchmark.timing import Timed, checker, interleave, operands
from gpucc.codes import Code

NUMPY, BARE = "numpy.matmul", "its 16 block products"
REST = 0.1  # guessed: BLAS's threads spin for a while after a call, at the next contender's cost


def plain_workers() -> list[Worker]:
    return [Worker("cpu"), Worker("cpu")]


def arithmetic(code: Code) -> float:
    """The operations in a code's K block products, as a multiple of a plain product's."""
    rows, columns = code.t if isinstance(code.t, tuple) else (code.t, code.t)
    return code.threshold / (code.s * rows * columns)


def healthy(settings: BenchSettings) -> Iterator[Row]:
    """Each code on two plain CPU workers"""
    n, rounds = (1024, 3) if settings.quick else (4096, 9)
    polynomial = [PolyDot(1, 4), PolyDot(2, 2), Entangled(2, 2)]
    for dtype, codes in ("float64", polynomial), ("float32", []):
        settings.progress(dtype)
        engines = {str(code): Engine(plain_workers(), code=code, redundancy=1.0) for code in codes}
        systematic = {"systematic": Engine(plain_workers(), code=Systematic(4))}
        timings = race(systematic | engines, operands(n, dtype=dtype), rounds)
        case, target = f"{Systematic(4)}, {dtype}, N = {n}", settings.target(at_most(1.10))
        yield Row.compare(case, timings["systematic"], timings[NUMPY], target=target)
        for code in codes:
            case = f"{code}, Ω = 1, {dtype}, N = {n}"
            target = settings.target(at_most(round(1.2 * arithmetic(code), 2)))
            yield Row.compare(case, timings[str(code)], timings[NUMPY], target=target)


def verify(settings: BenchSettings) -> Iterator[Row]:
    """The cost of verify=True"""
    n, rounds = (1024, 3) if settings.quick else (4096, 11)
    code = Systematic(4)  # the cheapest product, of which the check is the largest share
    engines = {
        f"verify={checked}": Engine(plain_workers(), code=code, redundancy=1.0, verify=checked)
        for checked in (True, False)
    }
    timings = race(engines, operands(n), rounds, with_numpy=False)
    yield Row.compare(f"{code}, N = {n}", *timings.values(), target=settings.target(at_most(1.05)))


def scaling(settings: BenchSettings) -> Iterator[Row]:
    """Time as the product grows, with PolyDot(1, 4) on two plain CPU workers"""
    bounds = {512: 1.6, 1024: 1.25, 2048: 1.15, 4096: 1.08}  # encoding is O(N²), so its share shrinks
    sizes = [(512, 41), (1024, 21), (2048, 11), (4096, 7), (8192, 1)]
    for n, rounds in [(512, 3), (1024, 3)] if settings.quick else sizes:
        settings.progress(f"N = {n}")
        engine, (a, b) = Engine(plain_workers(), code=PolyDot(1, 4), redundancy=1.0), operands(n)
        with ThreadPoolExecutor(2) as threads:
            bare = {BARE: _block_products(threads, a, b)} if n in bounds else {}
            timings = race({"ours": engine}, (a, b), rounds, peers=bare, warmups=int(n < 8192))
        if bare:
            target = settings.target(at_most(bounds[n]))
            yield Row.compare(f"N = {n}", timings["ours"], timings[BARE], target=target)
        yield Row.compare(f"N = {n}", timings["ours"], timings[NUMPY])


def _block_products(threads: Executor, a: NDArray[Any], b: NDArray[Any]) -> Callable[[], Any]:
    """The code's floor: its products on two bare threads, from as many shards, into memory paged in."""
    rows, columns = np.vsplit(a, 4), [block.copy() for block in np.hsplit(b, 4)]
    shards = {(i, j): rows[i].copy() for i, j in np.ndindex(4, 4)}
    tiles = np.ones((4, 4, len(rows[0]), columns[0].shape[1]))

    def take(first: int) -> None:
        for i, j in list(shards)[first::2]:
            np.matmul(shards[i, j], columns[j], tiles[i, j])

    def multiply() -> Any:
        with blas.use_threads(1):
            list(threads.map(take, range(2)))
        return _Tiles(tiles)

    return multiply


class _Tiles(NamedTuple):
    """A product that is put together only when it is checked, off the clock."""

    tiles: NDArray[Any]


def overhead(settings: BenchSettings) -> Iterator[Row]:
    """The engine's own time for each task, on products too small to take any"""
    a, b = operands(64)
    for code in Systematic(8), PolyDot(1, 8):
        with Engine(plain_workers(), code=code, redundancy=1.0) as engine:
            rounds = 20 if settings.quick else 200
            timing = interleave(
                {"": partial(engine.matmul, a, b)}, rounds=rounds, check=checker(a, b), warmups=5
            )[""]
        yield Row(
            f"{code}, N = 64, {code.threshold} tasks",
            timing.median / code.threshold * 1e6,
            "µs",
            spread=timing.spread,
            error=timing.error,
            target=settings.target(at_most(100, "ours")),
        )


def race(
    engines: Mapping[str, Engine],
    pair: tuple[NDArray[Any], NDArray[Any]],
    rounds: int,
    *,
    with_numpy: bool = True,
    peers: Mapping[str, Callable[[], Any]] = {},
    warmups: int = 1,
) -> dict[str, Timed]:
    """Time the engines and then close them."""
    with ExitStack() as stack:
        a, b = pair
        contenders = {
            name: partial(stack.enter_context(engine).matmul, a, b) for name, engine in engines.items()
        }
        for engine in engines.values():
            engine.matmul(a[:64, :64], b[:64, :64])  # loads the kernels, even where there is no warm-up
        if with_numpy:
            contenders[NUMPY] = partial(np.matmul, a, b)
        check = checker(a, b)

        def check_either(c: Any) -> float:
            return check(np.block([list(row) for row in c.tiles]) if isinstance(c, _Tiles) else c)

        return interleave(
            {**contenders, **peers}, rounds=rounds, check=check_either, warmups=warmups, rest=REST
        )
