"""The one place where BLAS is called and its threads are set.

OpenBLAS gives wrong numbers when threaded calls of different layouts overlap (OpenBLAS issue 5836). So only
the call that has the *turn* may use several threads. Any other waits for it, or runs at once on one thread.

MKL and builds on OpenMP have a setting for each thread. The OpenBLAS in NumPy's wheels has one for the whole
process, which the user's code may read and change while a product has it lowered. A ``threadpool_limits``
block would then note the lowered value, and restore that for good. So for as long as the setting is claimed,
threadpoolctl reads and writes the user's value here, and the library's own is derived from it.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
_BRIEF = 10**7  # guessed: multiplications that one thread ends in a millisecond or two, so need not wait
_LOOKS, _LOOK_SECONDS = 5, 0.02  # guessed: at what the holder of the turn is doing


class _Claim(NamedTuple):
    owner: Hashable
    workers: int = 0  # among which the user's threads are divided
    threads: int = 0  # or a number of threads, whatever the user's


class _ThisThread(threading.local):
    multiplies = False  # so it is told the library's own setting
    setting = False  # it is inside ``_apply``


_lock = threading.RLock()
_claims: dict[object, _Claim] = {}
_users_setting: dict[str, int] = {}  # by the library's path, while there are claims
_this_thread = _ThisThread()
_turn = threading.RLock()
_holder: int | None = None  # the thread that has the turn
_for_a_gemm = False  # whether it has it for ``matmul``; a guarded call may be in NumPy's own slow loops
_calls_out_of_turn: set[object] = set()  # they keep the process to one thread
_claimed_threads = 0  # what the claims call for; 0 if there are none


def matmul(a: Any, b: Any, out: Any = None, **options: Any) -> Any:
    """``numpy.matmul`` of two arrays. A long one waits for the turn, unless it has one thread anyway."""
    if (a.dtype if a.dtype is b.dtype else np.result_type(a, b)).char not in "fdFD":
        return np.matmul(a, b, out, **options)  # by NumPy's own loops, which may take minutes
    return _call(np.matmul, (a, b, out), options, True)


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that calls BLAS or LAPACK, if not for long. It never waits for the turn."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return _call(function, arguments, options, False)

    return call


def _call(function: Callable[..., T], arguments: tuple[Any, ...], options: dict[str, Any], gemm: bool) -> T:
    global _holder, _for_a_gemm
    if _holder == (me := threading.get_ident()):
        return function(*arguments, **options)
    try:
        if _turn.acquire(False) or (gemm and _wait_for_turn(*arguments[:2])):
            _holder, _for_a_gemm = me, gemm
            return function(*arguments, **options)
    finally:
        if _holder == me:
            _holder = None
        try:  # noqa: SIM105
            _turn.release()  # whether it is held or not, since Ctrl-C may have come just after it was taken
        except RuntimeError:
            pass
    return _out_of_turn(function, arguments, options)


def _wait_for_turn(a: Any, b: Any) -> bool:
    """False if waiting does not pay, or if the holder is not inside a GEMM.

    It may then be running the user's code, such as a signal handler, which may be waiting for this thread.
    """
    if a.size * max(b.shape[-1:], default=1) <= _BRIEF or not _is_openblas():
        return False
    misses = 0 if (_claimed_threads or _users_threads()) > 1 else _LOOKS
    while misses < _LOOKS:
        if _turn.acquire(timeout=_LOOK_SECONDS):
            return True
        frame = sys._current_frames().get(_holder or 0)  # noqa: SLF001
        misses = 0 if _for_a_gemm and frame and frame.f_code is _call.__code__ else misses + 1
    return False


def _out_of_turn(function: Callable[..., T], arguments: tuple[Any, ...], options: dict[str, Any]) -> T:
    if not _is_openblas():
        return function(*arguments, **options)
    if _libraries()[1]:
        with use_threads(1):
            return function(*arguments, **options)
    key = object()
    try:
        with _lock:
            _calls_out_of_turn.add(key)
            if _claimed_threads != 1:
                _apply()
        return function(*arguments, **options)
    finally:
        with _lock:
            _calls_out_of_turn.discard(key)
            if _claimed_threads != 1:
                _apply()


def _users_threads() -> int:
    with _lock:
        return max(_users_setting.values(), default=None) or thread_count() or 1


def share_threads(owner: Hashable, workers: int) -> AbstractContextManager[None]:
    """Divide the process's threads among workers. Overlapping claims add up, and one owner's count once."""
    return _claimed(_Claim(owner, workers=workers))


def thread_count() -> int | None:
    """How many threads the user allows BLAS; None if its threads cannot be set."""
    return min((library.get_num_threads() or 1 for found in _libraries() for library in found), default=None)


def join_share(workers: int) -> None:
    """For a worker's own thread to call: take its share where the setting is the thread's alone."""
    _this_thread.multiplies = True
    for library in _libraries()[1] if workers > 1 else []:
        library.set_num_threads(max(1, (library.get_num_threads() or 1) // workers))


@contextmanager
def use_threads(threads: int) -> Iterator[None]:
    """Have this thread's products use so many threads. Among overlapping claims the lowest wins."""
    before = [(library, library.get_num_threads() or 1) for library in _libraries()[1]]
    multiplied = _this_thread.multiplies
    try:
        _this_thread.multiplies = True
        for library, _ in before:
            library.set_num_threads(threads)
        with _claimed(_Claim(None, threads=threads)):
            yield
    finally:
        _this_thread.multiplies = multiplied
        for library, count in before:
            library.set_num_threads(count)


@contextmanager
def _claimed(claim: _Claim) -> Iterator[None]:
    key = object()
    try:
        with _lock:
            _claims[key] = claim
            _apply()
        yield
    finally:
        with _lock:
            _claims.pop(key, None)
            _apply()


def _apply() -> None:
    global _claimed_threads
    workers = max(1, sum({claim.owner: claim.workers for claim in _claims.values()}.values()))
    fixed = min((claim.threads for claim in _claims.values() if claim.threads), default=0)
    most = _claimed_threads = 0
    try:
        _this_thread.setting = True
        for library in _libraries()[0]:
            now = library.get_num_threads() or 1
            users = _users_setting.setdefault(library.filepath, now)
            most = max(most, claimed := fixed or max(1, users // workers))
            if (wanted := 1 if _calls_out_of_turn else claimed) != now:
                # threadpoolctl obeys only the first thread to set OpenBLAS, and claims come from any thread.
                disown = getattr(library, "clear_controlling_thread", lambda force: None)
                disown(force=True)
                library.set_num_threads(wanted)
                disown(force=True)
    finally:
        _this_thread.setting = False
    if _claims:
        _claimed_threads = most
    elif not _calls_out_of_turn:
        _users_setting.clear()


@cache
def _is_openblas() -> bool:
    return any(library.internal_api == "openblas" for found in _libraries() for library in found)


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """Those with one setting for the process, and those with one for each thread."""
    found = _controller().select(user_api="blas").lib_controllers
    per_thread = [
        x for x in found if x.internal_api == "mkl" or getattr(x, "threading_layer", "") == "openmp"
    ]
    shared = [library for library in found if library not in per_thread]
    for controller in set(map(type, shared)):
        _intercept(controller)
    for library in per_thread:
        _set_by_thread(library)
    return shared, per_thread


def describe() -> list[dict[str, Any]]:
    """What ``threadpoolctl.threadpool_info`` says of each BLAS that is loaded."""
    return list(_controller().select(user_api="blas").info())


def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    class ByMemoryMap(ThreadpoolController):
        # Before 3.7, threadpoolctl runs Python under the loader's lock. That deadlocks with an import in
        # another thread, which holds the GIL and waits for the lock.
        def _find_libraries_with_dl_iterate_phdr(self) -> None:
            with open("/proc/self/maps", "rb") as maps:
                files = {os.fsdecode(line.split(maxsplit=5)[-1].strip()) for line in maps}
            for path in sorted(x for x in files if ".so" in x and os.path.isfile(x)):
                self._make_controller_from_path(path)

    return ByMemoryMap() if os.path.exists("/proc/self/maps") else ThreadpoolController()


def _set_by_thread(library: Any) -> None:
    """Before 3.7, threadpoolctl sets these for the whole process, so each worker would lower it for good."""
    if library.internal_api == "mkl":
        library.set_num_threads = library.dynlib.MKL_Set_Num_Threads_Local
    elif library.internal_api == "openblas" and hasattr(library.dynlib, "omp_set_num_threads"):
        library.get_num_threads = library.dynlib.omp_get_max_threads
        library.set_num_threads = library.dynlib.omp_set_num_threads


def _intercept(controller: Any) -> None:
    read, write = controller.get_num_threads, controller.set_num_threads

    @wraps(read)
    def get_num_threads(library: Any) -> Any:
        with _lock:
            own = _this_thread.multiplies or _this_thread.setting
            return (None if own else _users_setting.get(library.filepath)) or read(library)

    @wraps(write)
    def set_num_threads(library: Any, num_threads: int) -> Any:
        with _lock:
            if _this_thread.setting or library.filepath not in _users_setting:
                return write(library, num_threads)
            _users_setting[library.filepath] = num_threads
            return _apply()

    controller.get_num_threads, controller.set_num_threads = get_num_threads, set_num_threads


def _after_fork() -> None:
    global _lock, _turn, _holder
    _lock, _turn, _holder = threading.RLock(), threading.RLock(), None
    if _claims or _calls_out_of_turn:
        _claims.clear()
        _calls_out_of_turn.clear()
        _apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
