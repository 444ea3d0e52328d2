"""Where stripes and parities lie, which of them cover a product, and when they should move."""

import math
from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpucc.codes.parity import Parity
from gpucc.methods.resident import drift
from gpucc.methods.resident.coverage import Coverage
from gpucc.methods.resident.layout import Protection, Site, lay_out, wanted_stripes

speeds = st.lists(st.floats(0.05, 1), min_size=1, max_size=7)


def sites_of(speeds, old=None, capacity=math.inf):
    held = old.parts() if old else {}
    pairs = speeds.items() if isinstance(speeds, dict) else enumerate(speeds)
    return {worker: Site(speed, capacity, held.get(worker, ())) for worker, speed in pairs}


def rank(parts, stripes):
    """Of the parts as sums of stripes, by a generic solver."""
    rows = np.zeros((len(parts), stripes))
    for row, part in zip(rows, parts, strict=True):
        row[part if isinstance(part, int) else list(part.stripes)] = getattr(part, "weights", 1)
    return np.linalg.matrix_rank(rows) if parts else 0


def assert_survives(layout, workers, losses):
    held, stripes = layout.parts(), len(layout.owners)
    coverage = Coverage(layout.owners, held)
    for lost in combinations(workers, losses):
        cover = coverage.cover(frozenset(lost))
        parts = [part for batch in cover.batches for part in batch.parts]
        assert not cover.uncovered
        assert all(b.worker not in lost and set(b.parts) <= set(held[b.worker]) for b in cover.batches)
        assert len(parts) == rank(parts, stripes) == stripes  # nothing is multiplied in vain


@settings(max_examples=60)
@given(speeds, st.integers(1, 40), st.integers(0, 3), st.sampled_from(["parities", "copies"]))
def test_a_layout_survives_any_of_the_losses_asked_for(speeds, stripes, survive, spares):
    layout = lay_out(stripes, Protection(survive, spares), sites_of(speeds))
    assert layout.survives == min(survive, len(speeds) - 1)
    assert_survives(layout, range(len(speeds)), layout.survives)


@settings(max_examples=300)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=6), st.integers(1, 30), st.integers(0, 2), st.data())
def test_no_worker_is_given_more_than_it_has_room_for(rooms, stripes, survive, data):
    sites = {w: Site(data.draw(st.floats(0.1, 1)), room) for w, room in enumerate(rooms)}
    layout = lay_out(stripes, Protection(survive), sites)
    assert all(len(parts) <= rooms[worker] for worker, parts in layout.parts().items())

    def fits(losses):
        """No worker can have two parts of one group."""
        counts = range(1, stripes + 1)
        return any(sum(min(room, n) for room in rooms) >= stripes + losses * n for n in counts)

    assert layout.survives == max(filter(fits, range(survive + 1)), default=-1)
    if layout.survives >= 0:
        assert_survives(layout, sites, layout.survives)


@pytest.mark.parametrize("survive", [1, 2])
def test_stripes_follow_speeds_that_span_twelvefold(survive):
    speeds = [3, 2, 1, 1, 0.5, 0.25]
    owned = Counter(lay_out(96, Protection(survive), sites_of(speeds)).owners)
    assert max(owned[worker] / speed for worker, speed in enumerate(speeds)) <= 1.04 * 96 / sum(speeds)


@settings(max_examples=40)
@given(st.lists(st.sets(st.integers(0, 11), min_size=1), max_size=4), st.integers(3, 12), st.integers(1, 2))
def test_after_any_history_equal_workers_hold_little_more_than_the_least(history, count, survive):
    stripes, layout = wanted_stripes(1 << 28, 4), None
    for workers in [*history, range(count)]:
        layout = lay_out(stripes, Protection(survive), sites_of(dict.fromkeys(workers, 1), layout), layout)
    least, held = stripes * count / (count - survive), [len(parts) for parts in layout.parts().values()]
    assert sum(held) <= 1.1 * least
    assert max(held) <= 1.5 * least / count


def test_a_replacement_is_sent_just_what_the_lost_worker_held():
    old = lay_out(96, Protection(2), sites_of([1] * 6))
    assert lay_out(96, Protection(2), sites_of([1] * 6, old), old) == old
    new = lay_out(96, Protection(2), sites_of(dict.fromkeys([0, 1, 3, 4, 5, 9], 1), old), old)
    before, after = old.parts(), new.parts()
    assert set(after.pop(9)) == set(before.pop(2))
    assert {w: set(parts) for w, parts in after.items()} == {w: set(parts) for w, parts in before.items()}


def test_a_healthy_cover_has_no_parity_and_too_many_losses_leave_stripes_to_the_source():
    layout = lay_out(24, Protection(1), sites_of([1] * 4))
    coverage = Coverage(layout.owners, layout.parts())
    assert not any(isinstance(p, Parity) for b in coverage.cover(frozenset()).batches for p in b.parts)
    cover = coverage.cover(frozenset([0, 1]))
    parts = [part for batch in cover.batches for part in batch.parts]
    assert cover.uncovered
    assert rank([*parts, *cover.uncovered], 24) == 24


def test_a_lasting_change_of_speed_is_worth_a_move_and_noise_is_not(rng):
    timings, owned, limits = drift.Timings(), dict.fromkeys("abc", 32), dict.fromkeys("abc", math.inf)
    for _ in range(8):
        for worker in owned:
            timings.note_task(worker, rng.uniform(0.99, 1.01) * 32, 32)
    timings.note_task("a", 500, 32)
    assert drift.gain(timings.spans(owned), owned, limits) == 0
    for _ in range(8):
        timings.note_task("a", 64, 32)
    assert drift.gain(timings.spans(owned), owned, limits) == pytest.approx(64 - 96 / 2.5, rel=0.05)
