"""The paper's estimators: the first two moments of a task's time, and the arrival rate."""

from __future__ import annotations

from collections.abc import Sequence


class Moments:
    """Running estimates ``mean`` of E[U] and ``second`` of E[U²].

    A sample u moves them by E ← (1−α)E + αu and S ← (1−β)S + βu². With α = β = 0 they are plain means.
    Either factor is raised to 1/count while samples are few, so that the start value has only the weight
    ``count`` that it was given.
    """

    __slots__ = ("alpha", "beta", "count", "mean", "second")

    def __init__(
        self,
        alpha: float = 0.0,
        beta: float | None = None,
        *,
        mean: float = 0.0,
        second: float = 0.0,
        count: float = 0,
    ) -> None:
        self.alpha = alpha
        self.beta = alpha if beta is None else beta
        self.mean = mean
        self.second = second
        self.count = count

    def update(self, sample: float) -> None:
        """Take in one sample."""
        self.count += 1
        plain = 1 / self.count
        self.mean += (plain if plain > self.alpha else self.alpha) * (sample - self.mean)
        self.second += (plain if plain > self.beta else self.beta) * (sample * sample - self.second)

    def update_batch(self, samples: Sequence[float]) -> None:
        """Take in Λ samples, oldest first: E ← (1−α)^Λ E + Σᵢ α(1−α)^(i−1) u(l−i+1), and likewise S."""
        self.count += len(samples)
        self.mean = self._blend(self.mean, samples, self.alpha)
        self.second = self._blend(self.second, [u * u for u in samples], self.beta)

    def _blend(self, old: float, samples: Sequence[float], factor: float) -> float:
        total, kept = 0.0, 1.0
        for age, sample in enumerate(reversed(samples)):
            weight = max(factor, 1 / (self.count - age))
            total += kept * weight * sample
            kept *= 1 - weight
        return total + kept * old

    @property
    def variability(self) -> float:
        """The squared coefficient of variation: 0 for constant times, 1 for exponential ones."""
        return max(self.second / self.mean**2 - 1, 0.0) if self.mean > 0 else 0.0


def job_moments(mean: float, second: float, tasks: float) -> tuple[float, float]:
    """E[T] and E[T²] of a job of ``tasks`` independent tasks, from one task's E[U] and E[U²]."""
    return tasks * mean, tasks * (second - mean * mean) + (tasks * mean) ** 2


class ArrivalRate:
    """Jobs a second, from the gaps between arrivals."""

    ENOUGH = 8  # derived: gaps. The estimate is then within 1/√8, about a third

    def __init__(self, forgetting: float = 0.02) -> None:  # guessed
        self._gaps = Moments(forgetting)
        self._last: float | None = None

    def arrive(self, now: float) -> None:
        if self._last is not None:
            self._gaps.update(now - self._last)
        self._last = now

    @property
    def rate(self) -> float | None:
        gaps = self._gaps
        return 1 / gaps.mean if gaps.count >= self.ENOUGH and gaps.mean > 0 else None
