"""The work that an engine shows to a cluster that can grow."""

import math

import pytest

import gpucc
from gpucc.tasks.backlog import Backlog


def test_it_counts_pieces_to_come_and_jobs_that_wait():
    backlog = Backlog()
    with backlog.expect(order=0, pieces=5):
        backlog.arrived(0)
        backlog.arrived(0)
        assert backlog.seconds({0: (1.0, 4.0)}, busy=True) == 1 + 3 * 4
        assert backlog.seconds({}, busy=False) == 3 * 4  # between two pieces
        backlog.queue = range(2)
        assert backlog.seconds({0: (1.0, 4.0)}, busy=True) == 1 + 3 * 4 + 2 * 20
    backlog.queue = ()
    assert backlog.seconds({}, busy=False) == 0


@pytest.mark.parametrize("wrong", [-1, math.nan, "20", None, True])
def test_a_patience_that_is_no_time_is_refused(wrong):
    with pytest.raises(gpucc.SettingError, match="patience"):
        gpucc.Engine(patience=wrong)
