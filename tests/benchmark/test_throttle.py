import subprocess
import sys

import psutil
import pytest

from gpucc.benchmark import cluster, operands
from gpucc.benchmark.rows import BenchSettings
from gpucc.benchmark.throttle import throttled, timetable
from tests.engine.tools import eventually

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")


def test_each_process_runs_for_its_share_and_never_more_than_two_at_once():
    shares = dict(enumerate(cluster.SHARES))
    since, ran = {}, {}
    for at, runs, pid in timetable(shares) + [(1 + at, runs, pid) for at, runs, pid in timetable(shares)]:
        if runs:
            since[pid] = at
        elif pid in since:
            ran[pid] = at - since.pop(pid)
        assert len(since) <= 2
    assert ran == pytest.approx(shares)


def test_a_process_is_stopped_and_continued_and_goes_free_after_an_error():
    with subprocess.Popen(
        [sys.executable, "-c", "import sys; sys.stdin.read()"], stdin=subprocess.PIPE
    ) as child:
        status = psutil.Process(child.pid).status
        with pytest.raises(KeyError), throttled({child.pid: 0.3}):
            for stopped in True, False, True:
                eventually(lambda stopped=stopped: (status() == psutil.STATUS_STOPPED) == stopped)
            raise KeyError
        assert status() != psutil.STATUS_STOPPED


def test_the_scenario_compares_checked_products_with_the_pooled_rate(monkeypatch):
    interleave = cluster.interleave
    monkeypatch.setattr(cluster, "operands", lambda n: operands(min(n, 256)))
    monkeypatch.setattr(
        cluster, "interleave", lambda c, **o: interleave(c, **o | {"rounds": 1, "warmups": 0})
    )
    share, equal = cluster.unequal(BenchSettings())
    assert (share.unit, share.target.relation, share.target.bound) == ("GFLOP/s", "≥", 0.75)
    assert equal.target is None
    assert all(row.ratio > 0 and row.error <= 1e-12 for row in (share, equal))
