"""Cut the lines of a CSV, TSV or space-separated file into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpucc.files.contents import FileError
from gpucc.files.numerals import is_number

# In order of preference: 1,5;2,5 is two numbers, and 1,5 alone is two as well.
DELIMITERS = "\t;|, "
EXCEL_HINT = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
COMMENT = re.compile(r"\s*([#%]+(\s|$)|```\w*$)")  # but not #N/A, which stands for a number
AROUND_QUOTES = re.compile(r'(?<=")[ ]+(?=[,;|\t]|$)')
SAMPLED_LINES, SAMPLED_CHARACTERS = 50, 2000


class Record(NamedTuple):
    line: int
    cells: list[str]


class Records(NamedTuple):
    rows: list[Record]
    delimiter: str
    comments: list[int]  # line numbers
    hollow: list[int]  # lines of delimiters and nothing else


def split_records(lines: Sequence[tuple[int, str]]) -> Records:
    comments = [number for number, line in lines if COMMENT.match(line)]
    lines = [(number, line) for number, line in lines if line.strip(" ") and not COMMENT.match(line)]
    if lines and (hint := EXCEL_HINT.fullmatch(lines[0][1])):
        delimiter, lines = hint[1], lines[1:]
    else:
        sample = [line[:SAMPLED_CHARACTERS] for _, line in lines[:: len(lines) // SAMPLED_LINES + 1]]
        delimiter = max(DELIMITERS, key=lambda delimiter: _fit(sample, delimiter))
    rows, hollow = [], []
    for record in _records(lines, delimiter):
        if any(record.cells):
            rows.append(record)
        else:
            hollow.append(record.line)
    return Records(rows, delimiter, comments, hollow)


def _fit(sample: list[str], delimiter: str) -> int:
    """How many of the sample's characters fall in numbers, on the lines that the delimiter cuts."""
    total = 0
    for line in sample:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
        numbers = [cell.strip() for cell in cells if is_number(cell.strip())]
        if len(cells) > 1:
            total += sum(len(number) + 1 for number in numbers)
    return total


def _records(lines: Sequence[tuple[int, str]], delimiter: str) -> Iterator[Record]:
    if delimiter == " ":
        texts = (line.replace("\t", " ").strip() for _, line in lines)
    else:
        texts = (AROUND_QUOTES.sub("", line) if '"' in line else line for _, line in lines)
    # The newline keeps a quoted cell of two lines from closing up into one number.
    reader = csv.reader(
        (text + "\n" for text in texts), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    start = 0
    try:
        for cells in reader:
            yield Record(lines[start][0], [cell.strip() for cell in cells])
            start = reader.line_num
    except csv.Error as error:
        raise FileError(f"line {lines[start][0]}: a cell is badly quoted or too long ({error})") from None
