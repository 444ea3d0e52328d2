"""The public ``Engine``."""

from __future__ import annotations

import contextvars
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from numbers import Integral
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpucc.devices import CPU
from gpucc.engine import Plan, Runtime, Stats, Ticket
from gpucc.errors import JobTimeoutError, SettingError
from gpucc.frontend.call import Call, Foreign
from gpucc.frontend.dispatch import Dispatcher
from gpucc.frontend.interrupts import starter
from gpucc.frontend.job import Job
from gpucc.frontend.operands import Held, as_array
from gpucc.frontend.products import working_dtype
from gpucc.frontend.shortcut import suits_numpy
from gpucc.frontend.snapshot import Snapshot

if TYPE_CHECKING:
    from gpucc.codes import Code
    from gpucc.frontend.resident import Resident
    from gpucc.scheduling import Tuning
    from gpucc.workers.base import WorkerSpec


class Engine:
    """Multiplies matrices on a pool of workers, at their pooled speed even if some stall or die.

    An engine is safe to call from several threads. Close it, or use it in a ``with`` block.

    Args:
        workers: ``Worker`` and ``SimulatedWorker`` objects, or ``dask_workers(client)``. By default one
            worker for each visible GPU, else the CPU.
        code: How a product is cut into tasks. ``"auto"`` chooses for each product, and multiplies directly
            when coding cannot pay. With an explicit code, every non-empty numeric product goes through it.
        redundancy: Tasks issued at the start, as a multiple of the code's threshold.
        policy: How tasks are shared out: ``"uniform"``, ``"optimal"`` or ``"adaptive"``.
        purge: Whether to drop a job's remaining tasks once it can be decoded.
        reinforce: Whether to add tasks on other workers when one is late.
        arrival_rate: Jobs a second, if known. Otherwise it is estimated.
        verify: Whether to check each product by random projection, and set aside a worker that is wrong.
        memory_limit: Bytes of working memory. Larger products are tiled.
        timeout: Seconds after which a job raises ``JobTimeoutError``, its time in the queue included.
        max_pending: How many submitted jobs may be unfinished before ``submit`` blocks.
        tuning: The paper's parameters for the scheduler, and the workers' speeds if they are known.
    """

    def __init__(
        self,
        workers: Sequence[WorkerSpec] | None = None,
        *,
        code: Code | str = "auto",
        redundancy: float | str = "auto",
        policy: str = "adaptive",
        purge: bool = True,
        reinforce: bool = True,
        arrival_rate: float | None = None,
        verify: bool = False,
        memory_limit: int | None = None,
        timeout: float | None = None,
        max_pending: int = 128,
        tuning: Tuning | None = None,
    ) -> None:
        if isinstance(max_pending, bool) or not isinstance(max_pending, Integral) or max_pending < 1:
            raise SettingError(f"max_pending={max_pending!r} must be a whole number, 1 or more")
        self._runtime: Runtime = Runtime(
            workers,
            code=code,
            redundancy=redundancy,
            policy=policy,
            purge=purge,
            reinforce=reinforce,
            arrival_rate=arrival_rate,
            verify=verify,
            memory_limit=memory_limit,
            timeout=timeout,
            tuning=tuning,
        )
        self._passes_floats: bool = self._runtime.always_direct  # to NumPy, whatever their size
        self._max_pending: int = max_pending
        self._dispatcher: Dispatcher = Dispatcher(self._runtime, max_pending)
        # Pending jobs and resident matrices refer to the engine, so this waits for them. The collector may
        # strike inside any lock, so another thread does the closing.
        close = starter(self._dispatcher.close, "gpucc-close")
        self._finalizer: weakref.finalize = weakref.finalize(self, close)
        self._finalizer.atexit = False

    def matmul(self, a: Any, b: Any, /, out: Any = None, **options: Any) -> Any:
        """``numpy.matmul``, with the same arguments, on this engine. If it fails, ``out`` is untouched."""
        return self._matmul(a, b, out, options)

    def _matmul(self, a: Any, b: Any, out: Any, options: dict[str, Any]) -> Any:
        plain = type(a) is np.ndarray is type(b) and (out is None or type(out) is np.ndarray)
        if plain and not self._dispatcher.closed and suits_numpy(self._runtime, a, b, options):
            return np.matmul(a, b, out, **options) if options else np.matmul(a, b, out)
        try:
            call = self._call(a, b, out, options)
        except Foreign:
            pass
        else:
            return self._dispatcher.run(lambda ticket: call.deliver(call.compute(self._runtime, ticket)))
        return _ask_numpy(a, b, out, options)

    def submit(self, a: Any, b: Any, /, out: Any = None, **options: Any) -> Job:
        """Start ``matmul(a, b)`` and return its ``Job``. Bad shapes and dtypes raise here, at once.

        Blocks while ``max_pending`` jobs are unfinished, or theirs and this one's arrays would take over half
        of the free memory. Operands are copied, unless they are on the host and exceed 32 MiB together: leave
        those unchanged until the job is done.
        """
        return self._submit(a, b, out, options, paced=False)

    def _submit(self, a: Any, b: Any, out: Any, options: dict[str, Any], *, paced: bool) -> Job:
        try:
            call: Call | None = self._call(a, b, out, options)
        except Foreign:
            call = None
        if call is None:
            result = _ask_numpy(a, b, out, options)
            return self._dispatcher.submit(lambda ticket, commit: result, CPU, 0, paced=paced)
        snapshot = Snapshot(call)
        stream = call.device.capture()
        context = contextvars.copy_context()  # it carries the caller's numpy.errstate

        def run(ticket: Ticket, commit: Callable[[], bool]) -> Any:
            with stream:
                if ticket.expired():
                    raise JobTimeoutError(
                        f"The job was still queued after timeout={ticket.timeout:g} s; "
                        "raise it, or lower max_pending"
                    )
                c = call.compute(self._runtime, ticket)
                snapshot.check()
                return call.deliver(c) if not call.writes_out or commit() else None

        nbytes = snapshot.nbytes + call.result_bytes
        return self._dispatcher.submit(
            lambda *args: context.run(run, *args), call.device, nbytes, paced=paced
        )

    def map(self, pairs: Iterable[tuple[Any, Any]], /) -> Generator[Any, None, None]:
        """The product of each pair, in order. Pairs are read lazily, only so far ahead as keeps workers busy.

        A bad pair raises after the products before it. Abandoning the iterator cancels those under way.
        """
        self._dispatcher.check_open()
        return self._stream(iter(pairs))

    def _stream(self, pairs: Iterator[tuple[Any, Any]]) -> Generator[Any, None, None]:
        window: deque[Job] = deque()

        def oldest() -> Any:
            window[0].exception()  # wait while it is still in the window, where Ctrl-C cancels it
            return window.popleft().result()

        try:
            while True:
                try:
                    window.append(self._submit(*_unpack(next(pairs)), None, {}, paced=True))
                except Exception as error:
                    while window:
                        yield oldest()
                    if isinstance(error, StopIteration):
                        return
                    raise
                # Twice the running jobs, so that the pool stays busy while one of them is late.
                ahead = min(2 * self._runtime.concurrency, self._max_pending)
                while window and (len(window) >= ahead or window[0].done()):
                    yield oldest()
        finally:
            for job in reversed(window):
                job.cancel()

    def plan(self, a: Any, b: Any, /, **options: Any) -> Plan:
        """How ``matmul(a, b)`` would be taken: code, split, predicted delay and memory. Computes nothing.

        For integers it is the plan of one product of limbs.
        """
        try:
            call = self._call(a, b, None, options)
        except Foreign:
            return Plan(note=f"NumPy itself multiplies this {type(a).__name__} by this {type(b).__name__}")
        if (work := working_dtype(call.dtype)) is None:
            return Plan(note=f"workers have no {call.dtype.name}, so NumPy itself takes this product")
        return self._runtime.plan(call.folding.shape, work, call.device, call.dtype.kind in "biu")

    def resident(self, matrix: Any, /) -> Resident:
        """A copy of ``matrix``, encoded once and kept on the workers, so that ``w @ x`` moves only ``x``.

        It is a SciPy ``LinearOperator``. Release it, or use it in a ``with`` block.
        """
        from gpucc.frontend.resident import Resident

        self._dispatcher.check_open()
        return Resident._of(self, matrix)

    def stats(self) -> Stats:
        """Each worker's state, speed, queue and wasted work, as of now."""
        return self._runtime.stats()

    def close(self) -> None:
        """Let pending jobs finish, then stop the workers. A hung worker does not hold it up."""
        self._close(cancel=False)

    def __enter__(self) -> Self:
        self._dispatcher.check_open()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._close(cancel=kind is not None)

    def _close(self, *, cancel: bool) -> None:
        self._passes_floats = False
        self._finalizer.detach()
        self._dispatcher.close(cancel=cancel)

    def _call(self, a: Any, b: Any, out: Any, options: dict[str, Any]) -> Call:
        self._dispatcher.check_open()
        if any(isinstance(x, Held) and x._engine is not self for x in (a, b)):
            raise SettingError("a resident matrix belongs to the engine that made it; multiply it with `@`")
        return Call(a, b, out, options)


def _ask_numpy(a: Any, b: Any, out: Any, options: dict[str, Any]) -> Any:
    a, b = (as_array(x) if isinstance(x, Held) else x for x in (a, b))
    return np.matmul(a, b, **options) if out is None else np.matmul(a, b, out=out, **options)


def _unpack(pair: Any) -> tuple[Any, Any]:
    try:
        a, b = pair
    except (TypeError, ValueError) as error:
        raise type(error)(f"map takes pairs (a, b), such as zip(lefts, rights) gives: {error}") from None
    return a, b
