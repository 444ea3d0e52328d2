"""How often workers pause, and whether their times are uneven enough to be worth spare tasks."""

from __future__ import annotations

from gpucc.scheduling.state import ScheduledJob, ScheduledTask

# All of these are guessed, and so are the thresholds below.
_MEMORY = 256  # tasks
_LEAST_DELAY = 1.3  # of a straggler, in expected waits
_NOTICED = 0.15  # the share of the grace by which it must exceed that, too
_BRIEF = 0.01  # of the grace. Threads with shorter tasks hold each other up, so they get all of it


class Stragglers:
    """Counts the tasks that came back far later than usual."""

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._recent = 0.0
        self.seen = False  # whether any task has straggled among the last few hundred

    def observe(self, task: ScheduledTask, waited: float) -> None:
        worker = task.worker
        worker.done += 1
        if not task.timing.measured:
            return
        expected = worker.due - worker.since
        late = waited > expected + _NOTICED * self._grace and self._straggles(task, waited, expected)
        self._recent += late - self._recent / _MEMORY
        self.seen = self._recent > 0.25

    def _straggles(self, task: ScheduledTask, waited: float, expected: float) -> bool:
        noticed = _NOTICED if task.timing.mean * task.job.scale > _BRIEF * self._grace else 1.0
        bound = max(task.timing.usual * task.job.scale, _LEAST_DELAY * expected) + noticed * self._grace
        # A slowdown is not straggling, so the second late task in a row does not count.
        return waited > min(bound, task.worker.limit) and not task.timing.outliers

    def hedges(self, job: ScheduledJob, workers: int) -> int:
        """Spare tasks for the end of a job: none on a steady pool, where they would only steal cycles."""
        rivals = job.size.rivals
        erratic = sum(
            [p.samples > 8 and p.spread > 0.4 and p.mean * p.spread > self._grace for _, p, _ in rivals]
        )
        return min(workers - 1, job.needed) if 2 * erratic > len(rivals) else 0
