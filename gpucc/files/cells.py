"""What a cell holds, and how much a line of numbers looks like labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise

from gpucc.files.numerals import INTEGER, REAL, is_number, parse

BOOLEANS = {"true": "1", "false": "0"}
WORD = re.compile(r"^\W*[^\W\d]|[^\W\d]{3}")
# Na is sodium.
MISSING = re.compile(r"(?!(?-i:Na))<?n/?a>?|n\.a\.|null|none|missing|#[^\s,;]+[!?]|#n/?[avd]", re.IGNORECASE)
DATE = re.compile(
    r"""(\d{4}([-/.])\d\d?\2\d\d? | \d\d?([-/.])\d\d?\3(\d\d){1,2})([T\s,_].*)?  # a day, perhaps with a time
    | \d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([AP]M|Z|[+-][\d:]+)? | \d{8}T\d+Z?
    | \d{4}[-/](\d\d|\d{4}) | \d\d?/\d{4} | \d{4}[-\s]?[QHWM]\d\d? | \d+\s?[年月년월].*""",
    re.VERBOSE | re.IGNORECASE,
)
RANGE = re.compile(
    r"""\d+\s?[-–]\s?\d+ | \d+\+
    | \([-\d.e+]+,\s?[-\d.e+]+\] | \[[-\d.e+]+,\s?[-\d.e+]+\)  # a half-open interval
    | \[(\d+,|,\d+)\]  # a position, as R prints it""",
    re.VERBOSE,
)
PERIOD = re.compile(r"(18|19|20)\d\d((0[1-9]|1[0-2])([0-3]\d)?)?")  # 2024, 202401 or 20240131
INDEX_NAME = re.compile(
    r"(.*[\W_])?(id|index)|(?-i:.*[a-z]I[dD])|idx|level_\d|key|name|label|row([._ ]?names?)?|rn|#|n[or]\.?"
    r"|obs|sample|year|quarter|month|week|day|date|time|datetime|timestamp|period"
    r"|jahr|monat|datum|zeit|année|mois|año|ano|anno|fecha|jaar|год|дата|年份?|日期|日付",
    re.IGNORECASE,
)
MOSTLY = 0.75  # guessed
SAMPLED = 24  # guessed: lines that a first row or column is compared with, and cells of each


def is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in BOOLEANS


def is_label(cell: str) -> bool:
    """A word, a date or a range, and nothing that stands in for a number."""
    if not (WORD.search(cell) or DATE.fullmatch(cell) or RANGE.fullmatch(cell)):
        return False
    return not (MISSING.fullmatch(cell) or REAL.fullmatch(cell) or is_value(cell))


def are_whole(cells: Sequence[str]) -> bool:
    return all(map(INTEGER.fullmatch, cells))


def counts(cells: Sequence[str], start: int) -> bool:
    return all(cell == str(index) for index, cell in enumerate(cells, start))


def in_order(cells: Sequence[str]) -> bool:
    steps = _steps(cells)
    return steps is not None and (all(step > 0 for step in steps) or all(step < 0 for step in steps))


class Looks(IntEnum):
    """What a first row or column of numbers looks like, beside the rest of its table."""

    DATA = 0
    ODD = 1  # data most likely, but worth a note
    DOUBTFUL = 2
    YEARS = 3


def looks(cells: Sequence[str], others: Sequence[Sequence[str]], *, row: bool) -> Looks:
    """``others`` are the beginnings of the next rows or columns.

    A column of whole numbers beside fractions is common in data, and such a row is not.
    """
    rest = [cell for line in others for cell in line if is_value(cell)]
    if not cells or not rest:
        return Looks.DATA
    patternless = not _is_grid([cells[:SAMPLED], *others])
    stepped = patternless and len(cells) > 2 and _evenly_spaced(cells)
    if not are_whole(cells):
        return Looks.ODD if stepped else Looks.DATA
    fractions = sum(not INTEGER.fullmatch(cell) for cell in rest) / len(rest)
    apart, ordered = fractions >= MOSTLY, in_order(cells)
    if len(cells) == 1:
        alone = row and fractions == 1 and len(rest) > 1
        if not (cells[0] == "0" or PERIOD.fullmatch(cells[0])):
            return Looks.ODD if alone else Looks.DATA
        return Looks.DOUBTFUL if alone else Looks.ODD
    if all(map(PERIOD.fullmatch, cells)) and (ordered or apart):
        alike = sum(bool(PERIOD.fullmatch(cell)) for cell in rest) / len(rest)
        return Looks.YEARS if alike < MOSTLY else Looks.ODD
    if counts(cells, 0):
        if apart or (fractions and (row or len(cells) > 2)):
            return Looks.DOUBTFUL
        return Looks.DOUBTFUL if stepped and not _continues(cells, others) else Looks.ODD
    if apart and len(rest) > 2 and (counts(cells, 1) or (row and ordered and len(cells) > 2)):
        return Looks.DOUBTFUL
    sorted_alone = ordered and patternless and len(cells) > 3
    odd = stepped or sorted_alone or (apart and len(set(cells)) > 1 and (row or ordered))
    return Looks.ODD if odd else Looks.DATA


def _steps(cells: Sequence[str]) -> list[float] | None:
    values = []
    for cell in cells[:SAMPLED]:
        value = parse(cell, "," if "," in cell else ".")
        if not isinstance(value, int | float):
            return None
        values.append(value)
    return [after - before for before, after in pairwise(values)]


def _evenly_spaced(cells: Sequence[str], flat: bool = False) -> bool:
    steps = _steps(cells)
    if not steps:
        return steps is not None
    return (flat or steps[0] != 0) and all(abs(step - steps[0]) <= 1e-9 * abs(steps[0]) for step in steps)


def _is_grid(lines: Sequence[Sequence[str]]) -> bool:
    """As from ``arange``, or a multiplication table."""
    return all(_evenly_spaced(line, flat=True) for line in (*lines, *zip(*lines, strict=False)))


def _continues(count: Sequence[str], others: Sequence[Sequence[str]]) -> bool:
    """Whether 0, 1, 2, … fits in with the other integers, as in a table of distances or permutations."""
    within = {*count}.issuperset(cell.lstrip("-") for line in others for cell in line)
    return within or (len(others) > 1 and counts([line[0].lstrip("-") for line in others if line], 1))
