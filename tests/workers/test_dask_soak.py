"""A short soak, and that its judge can fail."""

import numpy as np
import pytest

from gpucc.benchmark import soak
from gpucc.benchmark.chaos import FAULTS


def test_a_short_soak_finds_no_wrong_answer_hang_or_false_alarm():
    record = soak.run(jobs=300, gap=30)
    assert (record.checked, record.wrong, record.failed) == (300, [], [])
    assert record.faults.keys() | {"join", "leave"} == set(FAULTS)
    assert record.set_aside and record.set_aside <= record.liars
    first, *_, last = record.footprints
    assert last.worker_threads <= first.worker_threads + 1
    assert last.worker_mib <= first.worker_mib + 10 and last.engine_mib <= first.engine_mib + 50


@pytest.mark.parametrize(("dtype", "error"), [("float64", 2e-12), ("float32", 4e-5), ("complex128", np.nan)])
def test_one_entry_beyond_the_promise_counts_as_wrong(rng, dtype, error):
    a, b = soak.draw(rng, 5, 7, dtype), soak.draw(rng, 7, 3, dtype)
    c = a @ b
    assert soak.share_of_tolerance(c, a, b) < 1
    assert soak.share_of_tolerance(c[:, :1], a, b) > 1
    c[4, 2] += error * np.linalg.norm(a[4]) * np.linalg.norm(b[:, 2])
    assert soak.share_of_tolerance(c, a, b) > 1


def test_integers_must_be_exact(rng):
    a = soak.draw(rng, 4, 4, "int64")
    assert soak.share_of_tolerance(a @ a, a, a) == 0
    assert soak.share_of_tolerance(a @ a + np.eye(4, dtype=int), a, a) > 1
