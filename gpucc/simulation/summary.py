"""Many seeded runs, and what they say."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpucc.errors import SettingError, WorkersLostError
from gpucc.simulation.cluster import Scenario, StudySettings
from gpucc.simulation.driver import Driver
from gpucc.simulation.ideal import run_ideal
from gpucc.simulation.runner import Runner
from gpucc.simulation.stream import SimulatedRun, Stream

Interval = tuple[float, float] | None
_BATCHES = 10  # guessed
_RESAMPLES = 400  # guessed


@dataclass(frozen=True)
class Summary:
    """In-order delays over all runs. Intervals are at 95%, and None if there is too little to go on."""

    mean_delay: float
    mean_delay_ci: Interval
    p50_delay: float
    p50_delay_ci: Interval
    p99_delay: float
    p99_delay_ci: Interval
    max_delay: float
    load: float  # operations computed over operations needed
    utilisation: float  # share of the workers' time spent computing
    throughput: float  # jobs a second
    growth: float  # mean delay in the last third of a run over that in the middle third
    runs: int
    jobs: int  # delivered
    failed: int
    tasks: int
    codes: dict[str, int]  # jobs for each code

    @property
    def unstable(self) -> bool:
        """Whether delays were still rising at the end. A steadily growing backlog has a growth of 5/3."""
        return self.growth > 1.4 and self.jobs >= 1000


def run_once(scenario: Scenario, settings: StudySettings, seed: int = 0, run: int = 0) -> SimulatedRun:
    """One run. The pool, the arrivals and each machine have their own seeds, whatever the policy."""
    pool, arrivals, service = np.random.default_rng([seed, run]).spawn(3)
    cluster = scenario(settings, pool)
    stream = Stream(cluster.arrivals, arrivals)
    rngs = service.spawn(len(cluster.machines))
    if settings.policy == "ideal":
        return run_ideal(cluster, settings, stream, rngs)
    return Driver(cluster, settings, stream, rngs).run()


def simulate(
    scenario: Scenario,
    settings: StudySettings,
    *,
    runs: int = 1,
    seed: int = 0,
    runner: Runner | None = None,
) -> Summary:
    """Run a scenario, such as a ``Cluster``, ``runs`` times."""
    if runs < 1:
        raise SettingError(f"runs must be at least 1, not {runs}")
    if seed < 0:
        raise SettingError(f"seed must not be negative, but is {seed}")
    return summarise((runner or Runner()).map(partial(run_once, scenario, settings, seed), runs))


def summarise(outcomes: Sequence[SimulatedRun]) -> Summary:
    useful = [outcome for outcome in outcomes if outcome.delays]
    if not useful:
        raise WorkersLostError(
            "no simulated job finished: every worker died or froze before the first was done"
        )
    runs = [np.array(outcome.delays) for outcome in useful]
    delays = np.concatenate(runs)
    # Delays within a run are correlated, so whole runs are the samples; of few runs, long stretches are.
    batches = math.ceil(_BATCHES / len(runs))
    groups = [batch for run in runs for batch in np.array_split(run, batches) if batch.size]
    thirds = [np.array_split(run, 3) for run in runs if run.size >= 3]
    middle, last = (sum(float(parts[i].mean()) for parts in thirds) for i in (1, 2))
    p50, p99 = np.quantile(delays, [0.5, 0.99]).tolist()
    enough = len(groups) >= _BATCHES
    return Summary(
        mean_delay=float(delays.mean()),
        mean_delay_ci=_mean_interval(groups) if enough else None,
        p50_delay=p50,
        p50_delay_ci=_quantile_interval(groups, 0.5) if enough else None,
        p99_delay=p99,
        p99_delay_ci=_quantile_interval(groups, 0.99) if enough and delays.size >= 300 else None,
        max_delay=float(delays.max()),
        load=float(np.mean([outcome.load for outcome in useful])),
        utilisation=float(np.mean([outcome.utilisation for outcome in useful])),
        throughput=delays.size / (sum(outcome.seconds for outcome in useful) or math.nan),
        growth=last / middle if middle else 1.0,
        runs=len(outcomes),
        jobs=delays.size,
        failed=sum(outcome.failed for outcome in outcomes),
        tasks=sum(sum(outcome.tasks_per_worker) for outcome in outcomes),
        codes=dict(Counter(str(code.label) for outcome in outcomes for code in outcome.codes)),
    )


def _mean_interval(groups: list[np.ndarray]) -> Interval:
    """Student's interval, for a ratio of sums, since groups may differ in size."""
    from scipy.special import stdtrit

    sums, sizes = np.array([g.sum() for g in groups]), np.array([g.size for g in groups])
    mean = sums.sum() / sizes.sum()
    error = np.std(sums - mean * sizes, ddof=1) / (sizes.mean() * math.sqrt(len(groups)))
    half = stdtrit(len(groups) - 1, 0.975) * error
    return max(float(mean - half), 0.0), float(mean + half)


def _quantile_interval(groups: list[np.ndarray], level: float) -> Interval:
    """The percentile bootstrap over groups. A resample only reweights the delays, so they are sorted once."""
    delays = np.concatenate(groups)
    order = np.argsort(delays)
    owners = np.repeat(np.arange(len(groups)), [g.size for g in groups])[order]
    estimates = []
    for counts in np.random.default_rng(0).multinomial(
        len(groups), [1 / len(groups)] * len(groups), _RESAMPLES
    ):
        weights = np.cumsum(counts[owners])
        estimates.append(delays[order[np.searchsorted(weights, level * weights[-1])]])
    low, high = np.quantile(estimates, [0.025, 0.975]).tolist()
    return low, high
