"""Find the matrix in a table as people save it, below its titles and beside its labels.

A line is left out only if it is a comment or plainly a heading, and the notes say so.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from gpucc.errors import CapacityError
from gpucc.files.contents import Contents, FileError, excerpt
from gpucc.files.numerals import INTEGER, MARK_NAMES, REAL, decimal_mark, is_number, parse
from gpucc.files.records import Record, split_records

WORD = re.compile(r"^\W*[^\W\d]|[^\W\d]{3}")
MISSING = re.compile(r"n/?a|n\.a\.|null|none|missing|true|false|#[^\s,;]+[!?]|#n/?[avd]", re.IGNORECASE)
PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)
SPLIT_DECIMAL = re.compile(r"-0,\d+|[+-]?\d+,0\d+(e[+-]?\d+)?", re.IGNORECASE)
BYTES_PER_CELL = 100  # as a Python string, on its way to becoming a number


@dataclass(frozen=True)
class Layout:
    """What the user has said about a table. None leaves it to be detected."""

    skip: int | None = None  # lines above the first row of numbers
    labels: int | None = None  # columns to the left of the numbers
    mark: str | None = None  # the decimal mark

    @classmethod
    def parse(cls, text: str | None) -> Layout:
        """From the likes of ``skip=2,labels=1,decimal=comma``."""
        marks = {name: mark for mark, name in MARK_NAMES.items()}
        fields: dict[str, Any] = {}
        for item in re.split("[,:]", text) if text else ():
            match item.split("="):
                case ["skip" | "labels" as key, count] if count.isdecimal():
                    fields[key] = int(count)
                case ["decimal", name] if name in marks:
                    fields["mark"] = marks[name]
                case _:
                    raise FileError(f"{item!r} is not skip=N, labels=N, decimal=point or decimal=comma")
        return cls(**fields)


def read_table(lines: Iterator[tuple[int, str]], layout: Layout) -> Contents:
    kept = [(number, line) for number, line in _while_they_fit(lines) if number > (layout.skip or 0)]
    rows, delimiter, comments, hollow = split_records(kept)
    if delimiter == "," and layout.mark == "," and not any('"' in line for _, line in kept):
        # Commas cannot be both, so this is one column.
        rows = [Record(line, [",".join(cells)]) for line, cells in rows]
    rows = _without_margins(rows)
    headings = rows[: _count_headings(rows)] if layout.skip is None else []
    rows = rows[len(headings) :]
    if not rows:
        raise FileError("it holds no rows of numbers")
    labels = _count_labels(headings, rows) if layout.labels is None else layout.labels
    width = _common_width(headings, rows)
    if labels >= width:
        raise FileError(f"labels={labels} leaves none of its {width} columns")

    notes = [f"line {n} is skipped as a heading: {excerpt(delimiter.join(cells))!r}" for n, cells in headings]
    span = range((headings[-1] if headings else rows[0]).line, rows[-1].line)
    gaps = [number for number, line in kept if width == 1 and number in span and not line.strip(" ")]
    for what, numbers in (
        ("comments", comments),
        ("rows of empty cells", hollow),
        ("gaps in the column", gaps),
    ):
        if numbers:
            notes.append(f"{what} are skipped: {_name_lines(numbers)}")
    if labels and layout.labels is None:
        notes.append(f"column 1 is skipped as row labels: {excerpt(', '.join(row[0] for _, row in rows))!r}")
    if all(len(cells) > width for _, cells in rows):
        notes.append(f"column {width + 1} is skipped, since it is empty in every row")

    rows = [Record(line, cells[labels:width]) for line, cells in rows]
    if not headings and layout.skip is None:
        notes += _doubt_first_row(rows)
    if delimiter == "," and layout.mark is None:
        _refuse_split_decimals(rows)
    cells = ((line, cell) for line, cells in rows for cell in cells)
    mark = layout.mark or decimal_mark(cells, usual="," if delimiter == ";" else ".")
    matrix = np.stack([_numbers(row, mark, labels, first=row is rows[0]) for row in rows])
    return Contents(matrix, notes, typed=False)


def _while_they_fit(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    room = psutil.virtual_memory().available
    for number, line in lines:
        room -= 2 * len(line) + BYTES_PER_CELL * (3 + max(map(line.count, ",;\t| ")))
        if room < 0:
            raise CapacityError(f"its text outgrows the available memory at line {number:,}; save it as .npy")
        yield number, line


def _is_word(cell: str) -> bool:
    return bool(WORD.search(cell)) and not (
        MISSING.fullmatch(cell) or REAL.fullmatch(cell) or is_number(cell)
    )


def _counts(cells: Sequence[str], start: int) -> bool:
    return all(cell == str(index) for index, cell in enumerate(cells, start))


def _without_margins(rows: list[Record]) -> list[Record]:
    """A table that starts in a sheet's second column has an empty first one."""
    margin = min((next(index for index, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    return [Record(line, cells[margin:]) for line, cells in rows] if margin else rows


def _count_headings(rows: list[Record]) -> int:
    for index, (_, cells) in enumerate(rows):
        if len(cells) > 1 and not cells[0] and _counts(cells[1:], 0):
            return index + 1  # pandas numbers unnamed columns, after an empty corner
        if any(map(is_number, cells)) or not any(map(_is_word, cells)):
            return index
    return len(rows)


def _count_labels(headings: list[Record], rows: list[Record]) -> int:
    first, width = [cells[0] for _, cells in rows], len(rows[0].cells)
    names = headings[-1].cells if headings else []
    # Without a heading, the first cell of a lone row may just as well be a mistyped number.
    if width > 1 and (names or len(rows) > 1) and all(map(_is_word, first)):
        return 1
    counted = _counts(first, 0) or _counts(first, 1)
    empty_corner = len(names) == width and not names[0]
    if empty_corner and counted and all(names[1:]):
        return 1
    if (empty_corner and all(names[1:])) or (counted and 1 < len(names) == width - 1):
        raise FileError(
            f"line {headings[-1].line} gives column 1 no heading, so it may hold row labels; "
            "add :labels=1 to the file's name to skip it, or :labels=0 to keep it"
        )
    return 0


def _common_width(headings: list[Record], rows: list[Record]) -> int:
    """The number of columns, without those that a delimiter at the end of each line adds."""

    def filled(cells: list[str]) -> int:
        return next(index for index in range(len(cells), 0, -1) if cells[index - 1])

    width = filled(rows[0].cells)
    if headings and len(headings[-1].cells) == len(rows[0].cells):
        width = max(width, filled(headings[-1].cells))
    for line, cells in rows:
        if len(cells) < width or filled(cells) > width:
            raise FileError(
                f"line {line} has {filled(cells)} cell{'s' * (filled(cells) > 1)} "
                f"({excerpt(', '.join(cells))!r}) where line {rows[0].line} has {width}"
                + (_hint(rows[0]) if len(rows) > 1 and line == rows[1].line else "")
            )
    return width


def _doubt_first_row(rows: list[Record]) -> list[str]:
    """pandas heads unnamed columns 0, 1, 2, …, which is a row of numbers too."""
    line, cells = rows[0]
    if len(rows) < 2 or len(cells) < 2 or not _counts(cells, 0):
        return []
    if all(INTEGER.fullmatch(cell) for _, cells in rows for cell in cells):
        return [
            f"line {line} is read as data; if it numbers the columns, add :skip={line} to the file's name"
        ]
    raise FileError(
        f"line {line} ({excerpt(', '.join(cells))}) may be data or may number the columns; "
        f"add :skip={line} to the file's name to skip it, or :skip={line - 1} to keep it"
    )


def _refuse_split_decimals(rows: list[Record]) -> None:
    """A column with decimal commas looks like two of integers, but for the likes of 1,05 and -0,5."""
    if len(rows[0].cells) != 2 or not all(
        INTEGER.fullmatch(a) and b[:1].isdigit() and "." not in b for _, (a, b) in rows
    ):
        return
    for line, cells in rows:
        if SPLIT_DECIMAL.fullmatch(text := ",".join(cells)):
            raise FileError(
                f"line {line}: {excerpt(text)!r} may be one number or two; "
                "add :decimal=comma to the file's name for one, or :decimal=point for two"
            )


def _numbers(row: Record, mark: str, labels: int, first: bool) -> NDArray[Any]:
    text = "".join(row.cells)
    if mark == "." and PLAIN.fullmatch(text):  # The usual case, at ten times the speed.
        try:
            plain = np.array(row.cells, np.float64 if "." in text or "e" in text.lower() else np.int64)
            if np.isfinite(plain).all():
                return plain
        except (ValueError, OverflowError):
            pass
    values = [parse(cell, mark) for cell in row.cells]
    if None not in values:
        return np.array(values)
    column = values.index(None)
    cell = row.cells[column]
    if not cell:
        problem = "the cell is empty; write 0 or nan in it"
    elif is_number(cell):
        problem = f"{excerpt(cell)!r} does not go with the decimal {MARK_NAMES[mark]} of this file"
    elif REAL.fullmatch(cell):
        problem = f"{excerpt(cell)!r} is too large for float64"
    else:
        problem = f"{excerpt(cell)!r} is not a number"
    hint = _hint(row) if first and (_is_word(cell) or not any(map(is_number, row.cells))) else ""
    raise FileError(f"line {row.line}, column {labels + column + 1}: {problem}{hint}")


def _hint(row: Record) -> str:
    return f"; if line {row.line} is a heading, add :skip={row.line} to the file's name"


def _name_lines(numbers: list[int]) -> str:
    shown = ", ".join(map(str, numbers[:5]))
    return f"line{'s' * (len(numbers) > 1)} {shown}" + (
        f" and {len(numbers) - 5} more" if numbers[5:] else ""
    )
