"""What the master has learnt about how long one worker takes over one size of task."""

from __future__ import annotations

from gpucc.scheduling.estimators import Moments

# All of these are guessed, and so are the margins in ``Timing``.
_QUICK = 0.1  # forgetting factor of the figures that only steer alarms and prefetching
_LONGEST_REST = 32.0
_ERRATIC = 0.3  # variance / mean²


class Timing:
    """The paper's estimator, guarded against lone outliers and quick to follow a lasting change.

    ``mean`` is the time at the worker. The master waits longer for a result: by ``lag`` if the worker was
    idle (transfers and round trips), and by ``drag`` if the task was prefetched, which hides most of that.
    """

    __slots__ = (
        "batch", "drag", "lag", "limit", "mean", "measured", "moments", "outliers", "pending", "rest",
        "samples", "scatter", "seen", "spread", "step", "wobble",
    )  # fmt: skip

    def __init__(self, guess: float, lag: float, forgetting: float, batch: int) -> None:
        self.moments = Moments(forgetting, mean=guess, second=guess * guess)
        self.batch = batch
        self.pending: list[float] = []
        self.mean = self.step = guess  # step: between two results of a busy worker. 0 if there is no clue
        self.lag = lag
        self.drag = 0.0
        self.spread = 0.1  # mean of |sample / mean − 1|, capped at 1: about 0.6 for exponential times
        self.scatter = 0.1  # the same, but one long sample hardly moves it
        self.wobble = 0.0  # mean absolute error of lag and drag
        self.limit = 0.0  # once measured: the wait for a result that a healthy worker hardly ever exceeds
        self.measured = False
        self.samples = 0
        self.outliers: list[float] = []  # the last samples, if they were far too long
        self.seen = float("-inf")
        self.rest = 0.0  # task times that it may be passed over before it is probed

    def trust(self, variability: float) -> None:
        """Count the guess as a full history of samples with this squared coefficient of variation."""
        moments = self.moments
        moments.second = self.mean**2 * (1 + variability)
        moments.count = 1 / moments.alpha if moments.alpha else 1
        self.spread = self.scatter = 0.6 * min(variability, 1.0) ** 0.5
        self.samples = round(1 / _QUICK)
        self.measured = True
        self.rest = _LONGEST_REST
        self._settle()

    @property
    def usual(self) -> float:
        """A shorter wait than ``limit``, which a healthy worker exceeds now and then."""
        margin = 0.05 + self.scatter * (3 + 12 * self.scatter)
        return self.mean * (1 + margin) + max(self.lag, self.drag) + 2 * self.wobble

    def probed(self) -> None:
        """Old samples say little about a worker that has long been idle. Probe it ever more rarely."""
        self.moments.count = min(self.moments.count, 2)
        self.rest = min(2 * self.rest + 2, _LONGEST_REST)

    def observe(self, seconds: float, waited: float, prefetched: bool, now: float) -> bool:
        """Learn from a task that took ``seconds`` at the worker. Returns whether the speed has jumped."""
        self.seen = now
        self.samples += 1
        extra = waited - seconds
        if not self.measured:
            self.measured = True
            self.lag = max(extra, 0.0)
            self._restart(seconds)
            return True

        weight = _QUICK if self.samples > 8 else 1 / (self.samples + 1)
        limit = self.limit
        error = (extra if extra < limit else limit) - (self.drag if prefetched else self.lag)
        if prefetched:
            self.drag += weight * error
        else:
            self.lag = max(self.lag + weight * error, 0.0)
        self.wobble += weight * (abs(error) - self.wobble)

        mean, spread = self.mean, self.spread
        deviation = abs(seconds / mean - 1)
        self.spread += weight * ((deviation if deviation < 1 else 1.0) - spread)
        scatter = self.scatter
        most = 3 * scatter + 0.02 if scatter < 0.3 else 1.0
        self.scatter = scatter + weight * ((deviation if deviation < most else most) - scatter)
        ceiling = mean * (1.5 + 10 * spread)
        if seconds > ceiling:
            # One long task is a pause; two in a row are a slowdown. An erratic worker has two by chance.
            self.outliers.append(seconds)
            if len(self.outliers) > (2 if self.moments.variability > _ERRATIC else 1):
                self._restart(min(self.outliers))
                return True
            seconds = ceiling
        elif seconds < mean * (0.7 - 2 * spread) and self.moments.variability < _ERRATIC:
            # Nothing makes a steady worker fast by accident. ``spread`` alone forgets too soon to tell.
            self._restart(seconds)
            return True
        elif self.outliers:
            self.outliers.clear()

        if self.batch == 1:
            self.moments.update(seconds)
        else:
            self.pending.append(seconds)
            if len(self.pending) == self.batch:
                self.moments.update_batch(self.pending)
                self.pending.clear()
        self._settle()
        return False

    def _settle(self) -> None:
        self.mean = mean = self.moments.mean
        lag, drag = self.lag, self.drag
        self.step = mean + drag if drag > 0 else mean
        self.limit = mean * (1.5 + 10 * self.spread) + 2 * (lag if lag > drag else drag) + 4 * self.wobble

    def _restart(self, seconds: float) -> None:
        self.moments.count = 0
        self.moments.update(seconds)
        self.pending.clear()
        self._settle()
        self.outliers.clear()
        self.rest = 0.0
