"""What ``check`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucc.tables import Table, Tabular

_ROWS_SHOWN = 10


class WrongEntry(NamedTuple):
    """An entry of ``c`` that rounding cannot explain.

    Attributes:
        index: Where it is, so that ``c[index]`` is the entry.
        found: Its value.
        expected: The right value, summed on the host.
        error: The size of their difference.
        allowed: The largest error that would have passed.
    """

    index: tuple[int, ...]  # type: ignore[assignment]
    found: Any
    expected: Any
    error: Any
    allowed: Any


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The outcome of ``check``. It is true if no entry was found to be wrong.

    Attributes:
        wrong: A ``WrongEntry`` for each one that was, with the largest error first.
        truncated: Whether there are more, since the search stops at 1,024.
    """

    wrong: tuple[WrongEntry, ...] = ()
    truncated: bool = False

    def __bool__(self) -> bool:
        return not self.wrong

    def _table(self) -> Table:
        if not self.wrong:
            return Table([], notes=["The product passes the check."])
        rows = [
            [str(list(x.index)), _text(x.found), _text(x.expected), _size(x.error), _size(x.allowed)]
            for x in self.wrong[:_ROWS_SHOWN]
        ]
        count = f"{'More than ' * self.truncated}{len(self.wrong):,}"
        axes = zip(*(x.index for x in self.wrong), strict=True)
        window = ", ".join(f"{min(axis)}:{max(axis) + 1}" for axis in axes)
        summary = f"{count} entries are wrong. Those that were found lie within c[{window}]."
        heading = "entry", "found", "expected", "error", "allowed"
        return Table(rows, heading, [summary if len(self.wrong) > 1 else "1 entry is wrong."])


def _text(value: Any) -> str:
    return str(value) if isinstance(value, int) else f"{value:.15g}"


def _size(value: Any) -> str:
    return str(value) if isinstance(value, int) else f"{value:.2g}"
