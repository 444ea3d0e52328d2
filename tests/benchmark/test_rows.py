import json

import pytest

from gpucc.benchmark import Row, at_least, at_most
from gpucc.benchmark.tables import figure, markdown_table
from gpucc.benchmark.timing import Timed


@pytest.mark.parametrize(
    ("target", "peer", "met"),
    [
        (at_most(1.5), 4.0, True),
        (at_most(1.49), 4.0, False),
        (at_least(1.5), 4.0, True),
        (at_least(1.51), 4.0, False),
        (at_most(2, "excess"), 4.0, True),
        (at_most(1.9, "excess"), 4.0, False),
        (at_most(5, "ours"), None, False),
        (at_most(6, "ours"), None, True),
        (at_most(100), None, False),
        (None, 4.0, None),
    ],
)
def test_a_target_is_met_only_if_measured_and_within_its_bound(target, peer, met):
    assert Row("case", 6.0, "s", peer, target=target).met is met


def test_a_comparison_takes_the_medians_and_the_wider_spread():
    row = Row.compare("case", Timed("ours", [3, 3, 3], 1e-15), Timed("peer", [1, 2, 5]))
    assert (row.ratio, row.peer_name, row.spread, row.error) == (1.5, "peer", 1.0, 1e-15)


def test_a_row_survives_json():
    row = Row("case", 6.0, "µs", 4.0, "peer", 0.1, 1e-15, at_most(5, "excess"), "note")
    assert Row.from_json(json.loads(json.dumps(row.to_json()))) == row


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [(2.5, "s", "2.50 s"), (0.0123, "s", "12.3 ms"), (4e-5, "s", "40.0 µs"), (1536.2, "MiB", "1,536 MiB")],
)
def test_figures_have_three_digits_in_a_fitting_unit(value, unit, text):
    assert figure(value, unit) == text


def test_the_manual_gets_the_figures_without_the_target():
    table = markdown_table([Row("big", 3.0, "s", 2.0, "numpy", 0.04, 2e-15, at_most(1.1))])
    assert table.splitlines()[2] == "| big | numpy | 3.00 s | 2.00 s | 1.50 | 4% | 2e-15 |"
