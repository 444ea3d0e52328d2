"""OpenBLAS is wrong when threaded calls overlap, so gpucc never lets them."""

import ast
import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import gpucc
from gpucc import Engine, PolyDot, Worker

PACKAGE = Path(gpucc.__file__).parent
INTO_BLAS = {"matmul", "dot", "vdot", "vecdot", "inner", "tensordot", "solve", "inv", "qr", "lstsq", "svd"}
# These ask NumPy about miniatures or lazy arrays, or apply `@` to a resident matrix.
NO_ARITHMETIC = {"rules.py", "foreign.py", "call.py", "dots.py", "resident.py"}


@pytest.fixture
def threads_now():
    """The library's own setting, past threadpoolctl, which is told the user's."""
    found = ThreadpoolController().select(internal_api="openblas").lib_controllers
    ours = [x for x in found if "numpy" in x.filepath and x.threading_layer == "pthreads"]
    read = ours and getattr(ctypes.CDLL(ours[0].filepath), "scipy_openblas_get_num_threads64_", None)
    if not read:
        pytest.skip("NumPy's BLAS is not the OpenBLAS of its wheels")
    with threadpool_limits(4):
        yield read
        assert read() == 4


@pytest.fixture
def overlaps(monkeypatch, threads_now):
    """For each call of numpy.matmul that had several threads, how many such calls were then under way."""
    seen, threaded, matmul = [], set(), np.matmul

    def watched(a, b, *arguments, **options):
        if np.size(a) > 100 and threads_now() > 1:
            threaded.add(threading.get_ident())
            seen.append(len(threaded))
        try:
            time.sleep(0.002)
            return matmul(a, b, *arguments, **options)
        finally:
            threaded.discard(threading.get_ident())

    watched.resolve_dtypes = matmul.resolve_dtypes
    monkeypatch.setattr(np, "matmul", watched)
    return seen


@pytest.mark.parametrize("n", [60, 260])
@pytest.mark.parametrize(
    ("workers", "settings"),
    [(1, {}), (2, {"verify": True}), (2, {"code": PolyDot(1, 2)}), (1, {"memory_limit": 1 << 20})],
    ids=str,
)
def test_jobs_of_two_engines_and_plain_calls_never_overlap_with_threads(rng, overlaps, workers, settings, n):
    a, b = rng.standard_normal((2, n, n))
    pairs = [(a, b), (a.T, b), (a, b.T), (a.T, b.T)]
    with Engine([Worker("cpu")] * workers, **settings) as one, Engine([Worker("cpu")]) as other:
        jobs = [engine.submit(*pair) for pair in pairs for engine in (one, other)]
        plain = [gpucc.matmul(*pair, engine=other) for pair in pairs]
        results = [job.result() for job in jobs]
    for index, (x, y) in enumerate(pairs):
        for c in *results[2 * index : 2 * index + 2], plain[index]:
            np.testing.assert_allclose(c, x @ y, atol=1e-10)
    with Engine([Worker("cpu")]) as engine:
        engine.matmul(a, b)  # alone, it has every thread
    assert set(overlaps) == {1}


def test_a_brief_product_does_not_wait_for_a_long_one(monkeypatch, threads_now):
    long, brief = np.ones((300, 300)), np.ones((8, 8))
    inside, release, matmul = threading.Event(), threading.Event(), np.matmul

    def held(a, *arguments):
        if a is long:
            inside.set()
            release.wait(60)
        else:
            assert threads_now() == 1
        return matmul(a, *arguments)

    held.resolve_dtypes = matmul.resolve_dtypes
    monkeypatch.setattr(np, "matmul", held)
    with Engine([Worker("cpu")]) as engine, ThreadPoolExecutor(1) as thread:
        first = thread.submit(engine.matmul, long, long)
        assert inside.wait(60)
        assert (engine.matmul(brief, brief) == 8).all() and not first.done()
        release.set()
        assert (first.result() == 300).all()


def test_the_users_code_may_wait_for_a_job_while_its_thread_has_the_turn(rng, threads_now):
    class Wrapped:
        def __array_ufunc__(self, *arguments, **options):
            return engine.matmul(a, a)

    a, huge = rng.standard_normal((400, 400)), np.full((2, 2), 1e200)
    with Engine([Worker("cpu")], code=gpucc.Uncoded(1), timeout=30) as engine:
        np.testing.assert_allclose(gpucc.matmul(Wrapped(), Wrapped()), a @ a, atol=1e-10)
        taken = []
        with (
            Engine([Worker("cpu")]) as direct,
            np.errstate(over="call", call=lambda *_: taken.append(engine.matmul(a, a))),
        ):
            direct.matmul(huge, huge)
    np.testing.assert_allclose(taken, [a @ a], atol=1e-10)


def test_a_product_by_numpys_own_loops_leaves_the_turn_to_others(monkeypatch, threads_now):
    slow, other, seen, matmul = np.ones((8, 8), np.longdouble), np.ones((8, 8)), [], np.matmul

    def held(a, *arguments):
        if a is slow:
            thread.submit(engine.matmul, other, other).result()
        else:
            seen.append(threads_now())
        return matmul(a, *arguments)

    held.resolve_dtypes = matmul.resolve_dtypes
    monkeypatch.setattr(np, "matmul", held)
    with Engine([Worker("cpu")]) as engine, ThreadPoolExecutor(1) as thread:
        engine.matmul(slow, slow)
    assert seen == [4]


def unguarded_lines(node):
    if any(ast.unparse(x) == "blas.guarded" for x in getattr(node, "decorator_list", ())):
        return
    function = ast.unparse(node.func).split(".") if isinstance(node, ast.Call) else [""]
    if isinstance(getattr(node, "op", None), ast.MatMult) or (
        function[0] == "np" and function[-1] in INTO_BLAS
    ):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from unguarded_lines(child)


def test_no_module_reaches_blas_by_a_way_of_its_own():
    unguarded = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in PACKAGE.rglob("*.py")
        if path.relative_to(PACKAGE).parts[0] not in ("benchmark", "cli")
        and path.name != "blas.py"
        and not ("frontend" in path.parts and path.name in NO_ARITHMETIC)
        for line in unguarded_lines(ast.parse(path.read_text("utf-8")))
    ]
    assert not unguarded
