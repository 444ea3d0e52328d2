"""A table of a TOML file, read key by key, with errors that give the key's full path."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection
from typing import Any, NoReturn

from gpucc.errors import SettingError

REQUIRED: Any = object()


class Section:
    """``keys`` are all those that the table may hold, so that a misspelt one is not silently ignored."""

    def __init__(self, path: str, values: Any, keys: Collection[str]) -> None:
        if not isinstance(values, dict):
            raise SettingError(f"{path} = {values!r} is not a table; it takes {', '.join(keys)}")
        self.values: dict[str, Any] = values
        self._prefix = f"{path}." if path else ""
        for key in values:
            if key not in keys:
                close = difflib.get_close_matches(key, keys, 1)
                remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
                raise SettingError(f"{self._prefix}{key} is not a known key; {remedy}")

    def refuse(self, key: str, remedy: str) -> NoReturn:
        if key not in self.values:
            raise SettingError(f"{self._prefix}{key} is missing; {remedy}")
        shown = repr(self.values[key])
        shown = shown if len(shown) <= 60 else f"{shown[:57]}..."
        raise SettingError(f"{self._prefix}{key} = {shown} is not allowed; {remedy}")

    def number(
        self,
        key: str,
        default: Any = REQUIRED,
        *,
        least: float = 1e-12,
        most: float = 1e12,
        whole: bool = False,
    ) -> Any:
        if key not in self.values and default is not REQUIRED:
            return default
        if not in_range(self.values.get(key), least, most, whole=whole):
            end = "up" if most == math.inf else f"to {most:g}"
            self.refuse(key, f"use a {'whole ' * whole}number from {least:g} {end}")
        return self.values[key]

    def choice(self, key: str, options: Collection[Any], default: Any = REQUIRED) -> Any:
        value = self.values.get(key, default)
        if not any(type(value) is type(option) and value == option for option in options):
            self.refuse(key, f"use {' or '.join(str(option).lower() for option in options)}")
        return value

    def table(self, key: str, keys: Collection[str], *, required: bool = True) -> Section:
        if required and key not in self.values:
            self.refuse(key, f"add a table [{key}]")
        return Section(self._prefix + key, self.values.get(key, {}), keys)

    def tables(self, key: str, keys: Collection[str], *, required: bool = True) -> list[Section]:
        items = self.values.get(key, [])
        if not isinstance(items, list) or (required and not items):
            self.refuse(key, f"use a list of tables with the keys {', '.join(keys)}")
        return [Section(f"{self._prefix}{key}[{i}]", item, keys) for i, item in enumerate(items)]


def in_range(value: Any, least: float, most: float, *, whole: bool = False) -> bool:
    return type(value) in ((int,) if whole else (int, float)) and least <= value <= most
