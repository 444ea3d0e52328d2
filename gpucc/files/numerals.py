"""Numbers as people write them. Whatever could be read in two ways is refused."""

from __future__ import annotations

import cmath
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpucc.files.contents import FileError, excerpt

Number = int | float | complex
MARK_NAMES = {".": "point", ",": "comma"}

_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_FLAGS = re.ASCII | re.IGNORECASE
INTEGER = re.compile(r"[+-]?\d{1,19}", _FLAGS)
REAL = re.compile(rf"[+-]?{_REAL}", _FLAGS)
COMPLEX = re.compile(rf"\(?((?:[+-]?{_REAL}(?=[+-]))?[+-]?{_REAL})[ij]\)?", _FLAGS)
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])d(?=[+-]?\d)", _FLAGS)
SIMPLE = re.compile(r"-?\d{1,30}(?:\.\d+)?(?:e[+-]?\d\d?)?", re.ASCII)  # a number at a glance
PLAIN = re.compile(r"[-+.\deE]*", re.ASCII)
ACCOUNTING = re.compile(r"\((\d[\d.,'’\s]*)\)|(\d[\d.,'’\s]*)[-−]")  # (1.5) and 1.5- are negative
# The typographic minus, and the full-width, Arabic and Persian ways to write a number.
TO_ASCII = str.maketrans("−－＋．，٫", "--+.,.") | {
    zero + digit: ord("0") + digit for zero in (0xFF10, 0x660, 0x6F0) for digit in range(10)
}
# Thousands are set apart by the other mark, an apostrophe, or a space that does not break.
GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}'’\u00a0\u202f\u2009])\d{{3}}(?:\1\d{{3}})*(?=[{mark}]|$)"
    )
    for mark, other in (".,", ",.")
}


def parse(cell: str, mark: str = ".") -> Number | None:
    """The number in ``cell``, whose decimal mark is ``mark``; None if it holds anything else."""
    if not cell.isascii():
        cell = cell.translate(TO_ASCII)
    if cell.endswith((")", "-")) and (negative := ACCOUNTING.fullmatch(cell)):
        cell = "-" + (negative[1] or negative[2])
    if grouped := GROUPED[mark].match(cell):
        cell = grouped[0].replace(grouped[1], "") + cell[grouped.end() :]
    if mark == ",":
        if "." in cell or cell.startswith(",") or cell.endswith(","):
            return None
        cell = cell.replace(",", ".")
    if INTEGER.fullmatch(cell) and -(2**63) <= int(cell) < 2**63:
        return int(cell)
    cell = FORTRAN_EXPONENT.sub("e", cell)
    value: Number
    if REAL.fullmatch(cell):
        value = float(cell)
    elif parts := COMPLEX.fullmatch(cell.replace("+-", "-")):  # numpy.savetxt once wrote 1+-2j
        value = complex(parts[1] + "j")
    else:
        return None
    overflowed = cmath.isinf(value) and "inf" not in cell.lower()
    return None if overflowed else value


def parse_plain(cells: Sequence[str]) -> NDArray[Any] | None:
    """The usual case, at ten times the speed: finite numbers with a decimal point. None for any other."""
    text = "".join(cells)
    if not PLAIN.fullmatch(text):
        return None
    try:
        plain = np.array(cells, np.float64 if "." in text or "e" in text.lower() else np.int64)
    except (ValueError, OverflowError):
        return None
    return plain if np.isfinite(plain).all() else None


def is_number(cell: str) -> bool:
    return bool(SIMPLE.fullmatch(cell)) or parse(cell, ".") is not None or parse(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str | None) -> str:
    """The mark that the first telling cell uses. ``cells`` come with their line numbers.

    1.234 and 1,234 tell nothing, for either may be a thousand. If there are only such cells, their mark is
    taken as decimal when it is the ``usual`` one for this kind of file.
    """
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        readable = [mark for mark in MARK_NAMES if parse(cell, mark) is not None]
        if len(readable) == 1:
            return readable[0]
        if readable:
            doubtful.setdefault("." if "." in cell else ",", (line, cell))
    for mark, (line, cell) in doubtful.items():
        if mark != usual:
            raise FileError(
                f"line {line}: the {MARK_NAMES[mark]} in {excerpt(cell)!r} may mark decimals or thousands; "
                "add :decimal=point or :decimal=comma to the file's name"
            )
    return next(iter(doubtful), ".")
