"""Algorithm 2, on states small enough to work out on paper."""

from gpucc.scheduling.reinforce import reinforcements
from gpucc.scheduling.state import ScheduledJob, ScheduledTask, ScheduledWorker, SizeClass
from gpucc.scheduling.timing import Timing


def slowed(rates, done=0):
    """A job of 20 results that is left with worker 0 alone, which was expected to do 10 tasks a second."""
    size = SizeClass(1.0, 0.0)
    size.timings = {w: Timing(1 / rate, 0.0, 0.05, 1) for w, rate in enumerate(rates)}
    job = ScheduledJob(5, (5, 5), 20, 20, size, 1.0, 1.0, 0.0, True, done=done, reserved={0: 20 - done})
    job.promised = dict(enumerate([10, *rates[1:]]))
    return job, {w: ScheduledWorker(w) for w in range(len(rates))}


def test_a_deficit_below_the_threshold_calls_for_nothing():
    assert reinforcements(*slowed([8, 1, 1]), threshold=0.25) == {}


def test_the_fastest_workers_that_fit_in_the_deficit_share_the_missing_results_by_rate():
    # The deficit of 8 is met by rates 5 and 3, which are 50% and 30% of the new pooled rate.
    assert reinforcements(*slowed([2, 9, 5, 4, 3], done=10), threshold=0.25) == {2: 5, 4: 3}


def test_helpers_lower_the_deficit_for_as_long_as_they_work_on_the_job():
    job, workers = slowed([2, 4, 4, 4, 4])
    job.reserved |= reinforcements(job, workers, 0.25)
    assert reinforcements(job, workers, 0.25) == {}
    del job.reserved[4]
    assert len(reinforcements(job, workers, 0.25)) == 1


def test_the_slowest_helps_if_every_worker_exceeds_the_deficit():
    assert reinforcements(*slowed([2, 50, 18]), threshold=0.25) == {2: 18}


def test_only_workers_that_have_moved_on_to_later_jobs_help():
    job, workers = slowed([2, 4, 4])
    for worker, number in (1, 4), (2, 6):
        other = ScheduledJob(number, (number, number), 1, 1, job.size, 1.0, 1.0, 0.0, True)
        workers[worker].handed.append(ScheduledTask(number, other, workers[worker], None, 1.0, False, True))
    assert list(reinforcements(job, workers, 0.25)) == [2]
