"""Find the matrix in a table as people save it, below its titles and beside its labels.

The notes name whatever is left out. What could as well be data as labels is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.files.cells import BOOLEANS, MISSING, is_label, is_value
from gpucc.files.contents import Contents, FileError, excerpt
from gpucc.files.headings import count_headings, hint
from gpucc.files.labels import column_names, find_values
from gpucc.files.layout import Layout
from gpucc.files.numerals import (
    ACCOUNTING,
    INTEGER,
    MARK_NAMES,
    REAL,
    decimal_mark,
    is_number,
    parse,
    parse_plain,
)
from gpucc.files.records import Record, split_line, split_records
from gpucc.files.text import Line, while_they_fit
from gpucc.files.totals import may_be_totals, without_totals

SPLIT_DECIMAL = re.compile(r"-0,\d+|[+-]?\d+,0\d+(e[+-]?\d+)?", re.IGNORECASE)
SPLIT_FRACTION = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.IGNORECASE)


def read_table(lines: Iterable[Line], layout: Layout) -> Contents:
    everything = list(while_they_fit(lines))
    kept = [line for line in everything if line[0] > layout.skip] if layout.skip else everything
    rows, delimiter, comments, hollow = split_records(kept)
    if (
        delimiter == ","
        and layout.mark == ","
        and not any('"' in row.text and row.filled > 1 for row in rows)
    ):
        # Commas cannot be both, so this is one column.
        rows = [row.holding([",".join(row.cells)]) for row in rows]
    rows, margin = _without_margin(rows)
    rows, footers = _without_footers(rows)
    count, doubts = count_headings(rows, layout) if layout.skip is None else (0, [])
    headings, rows = rows[:count], rows[count:]
    if not rows:
        raise FileError("it holds no rows of numbers")
    if delimiter == "," and layout.mark is None:
        doubts += _doubt_split_decimals(headings, rows)
    width = _common_width(headings, rows, layout)

    notes = [
        f"line {row.line} is skipped as a heading: {excerpt(delimiter.join(row.cells))!r}" for row in headings
    ]
    span = range((headings[-1] if headings else rows[0]).line, rows[-1].line)
    gaps = [number for number, line in kept if width == 1 and number in span and not line.strip(" ")]
    for what, numbers in (
        ("comments", comments),
        ("rows of empty cells", hollow),
        ("gaps in the column", gaps),
        ("remarks below the table", footers),
    ):
        if numbers:
            notes.append(f"{what} are skipped: {_name_lines(numbers)}")

    if layout.skip:  # The last line that is skipped may still tell which columns are labels.
        above = [split_line(line, delimiter) for line in everything if line[0] == layout.skip]
        headings = [row.holding(row.cells[margin:]) for row in above if any(row.cells[margin:])]
    totals = rows[-1] if may_be_totals(rows) else None
    places, said = find_values(headings, rows[:-1] if totals else rows, width, layout)
    notes += said + doubts
    if all(len(row.cells) > width for row in rows):
        notes.append(f"column {width + 1} is skipped, since it is empty in every row")
    if totals and layout.skip_totals:  # Its cells need not be numbers.
        rows[-1] = totals.holding(rows[-2].cells)

    matrix, said = _matrix(rows, places, layout, headed=bool(headings))
    names = column_names(headings, width)
    name = names[places[-1]] if names else ""
    matrix, summed = without_totals(matrix, totals, name, places[-1], layout)
    return Contents(matrix, notes + said + summed, typed=False)


def _without_margin(rows: list[Record]) -> tuple[list[Record], int]:
    """A table that starts in a sheet's second column has an empty first one."""
    margin = min((next(index for index, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [row.holding(row.cells[margin:]) for row in rows] if margin else rows, margin


def _without_footers(rows: list[Record]) -> tuple[list[Record], list[int]]:
    """Lines such as 'Source: …' that are set apart from a table of several columns."""
    end = len(rows)
    while end > 1 and is_label(rows[end - 1].cells[0]) and not any(map(is_value, rows[end - 1].cells[1:])):
        if rows[end - 1].filled > 1 and rows[end - 1].delimiter != " ":
            break
        end -= 1
    if end == len(rows) or rows[end].line == rows[end - 1].line + 1 or rows[end - 1].filled < 2:
        return rows, []
    return rows[:end], [row.line for row in rows[end:]]


def _common_width(headings: list[Record], rows: list[Record], layout: Layout) -> int:
    """The number of columns, without those that a delimiter at the end of each line adds."""
    width = rows[0].filled
    if headings and len(headings[-1].cells) == len(rows[0].cells):
        width = max(width, headings[-1].filled)
    for row in rows:
        if len(row.cells) < width or row.filled > width:
            raise FileError(
                f"line {row.line} has {row.filled} cell{'s' * (row.filled > 1)} ({row.excerpt!r}) "
                f"where line {rows[0].line} has {width}"
                + (hint(rows[0], layout, first=not headings) if len(rows) > 1 and row is rows[1] else "")
            )
    return width


def _doubt_split_decimals(headings: list[Record], rows: list[Record]) -> list[str]:
    """A column with decimal commas looks like two of integers, but for its heading, or 1,05 and -0,5."""
    if not all(
        SPLIT_FRACTION.fullmatch(",".join(row.cells)) or INTEGER.fullmatch(row.text.strip()) for row in rows
    ):
        return []
    one_heading = bool(headings) and len(headings[-1].cells) == 1 and headings[-1].line + 1 == rows[0].line
    named = one_heading and (headings[-1].quoted(0) or " " not in headings[-1].cells[0])  # so not a title
    for row in rows:
        text = ",".join(row.cells)
        if SPLIT_DECIMAL.fullmatch(text) or (named and text == row.text.strip() and "," in text):
            raise FileError(
                f"line {row.line}: {excerpt(text)!r} may be one number or two; "
                "add :decimal=comma to the file's name for one, or :decimal=point for two"
            )
    pairs = [row.cells for row in rows if len(row.cells) == 2]
    lopsided = any(a[0] == "-" for a, _ in pairs) or all(len(b) > len(a) for a, b in pairs)
    if not (pairs and one_heading) and (headings or len(pairs) < 3 or not lopsided):
        return []
    return ["it is read as data in two columns; if it is one, add :decimal=comma to the file's name"]


def _matrix(
    rows: list[Record], places: list[int], layout: Layout, headed: bool
) -> tuple[NDArray[Any], list[str]]:
    start, stop = places[0], places[-1] + 1
    if stop - start == len(places):
        table = [row.cells[start:stop] for row in rows]
    else:
        table = [[row.cells[place] for place in places] for row in rows]
    notes = []
    if _number_booleans(table):
        notes.append("true and false are read as 1 and 0")
    marked = (
        (row.line, cell)
        for row, cells in zip(rows, table, strict=True)
        if "." in (text := "".join(cells)) or "," in text
        for cell in cells
    )
    mark = layout.mark or decimal_mark(marked, usual="," if rows[0].delimiter == ";" else ".")

    parsed, accounting = [], None
    for row, cells in zip(rows, table, strict=True):
        numbers = parse_plain(cells) if mark == "." else None
        if numbers is None:
            values = [parse(cell, mark) for cell in cells]
            if None in values:
                place = places[values.index(None)]
                remedy = _remedy(rows, row, place, layout, headed)
                if place == start:
                    remedy += _label_hint(row, place, layout)
                raise FileError(
                    f"line {row.line}, column {place + 1}: {_fault(row.cells[place], mark)}{remedy}"
                )
            accounting = accounting or next(((row.line, x) for x in cells if ACCOUNTING.fullmatch(x)), None)
            numbers = np.array(values)
        parsed.append(numbers)
    if accounting:
        where = f"line {accounting[0]}: {excerpt(accounting[1])!r}"
        if any(cell.startswith(("-", "−")) for cells in table for cell in cells):
            raise FileError(f"{where} may not be negative, since other numbers have a minus sign in front")
        notes.append(f"{where} and its like are read as negative")
    return np.stack(parsed), notes


def _number_booleans(table: list[list[str]]) -> bool:
    """Rewrite the columns that hold nothing but true and false. Returns whether there are any."""
    places = [
        place
        for place, cell in enumerate(table[0])
        if cell.isalpha() and all(cells[place].lower() in BOOLEANS for cells in table)
    ]
    for cells in table if places else ():
        for place in places:
            cells[place] = BOOLEANS[cells[place].lower()]
    return bool(places)


def _fault(cell: str, mark: str) -> str:
    if not cell:
        return "the cell is empty; write 0 or nan in it"
    if is_number(cell):
        return f"{excerpt(cell)!r} does not go with the decimal {MARK_NAMES[mark]} of this file"
    if REAL.fullmatch(cell):
        return f"{excerpt(cell)!r} is too large for float64"
    if MISSING.fullmatch(cell):
        return f"{excerpt(cell)!r} marks a missing value; write 0 or nan in its place"
    if is_number(cell.strip("%$€£¥ \u00a0")):
        return f"{excerpt(cell)!r} has a unit; save the cells as plain numbers"
    return f"{excerpt(cell)!r} is not a number"


def _remedy(rows: Sequence[Record], row: Record, place: int, layout: Layout, headed: bool) -> str:
    """What to do if the faulty cell was never meant as data."""
    cell = row.cells[place]
    if row is rows[-1] and not place and may_be_totals(rows):
        return "; if this row holds totals, add :totals=skip to the file's name"
    if row is rows[0] and (is_label(cell) or not any(map(is_number, row.cells)) or not (cell or place)):
        return hint(row, layout, first=not headed)
    return ""


def _label_hint(row: Record, place: int, layout: Layout) -> str:
    if row.filled == place + 1 or not row.cells[place] or is_number(row.cells[place]):
        return ""
    return f"; if column {place + 1} holds row labels, {layout.about_column(place + 1).to_skip}"


def _name_lines(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:5]))
    return f"line{'s' * (len(numbers) > 1)} {shown}" + (
        f" and {len(numbers) - 5} more" if numbers[5:] else ""
    )
