"""Run a command in this process, as the installed script would."""

from typing import NamedTuple

import pytest

from gpucc.cli import main


class Finished(NamedTuple):
    code: int
    out: str
    err: str


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return Finished(stop.value.code or 0, *capsys.readouterr())
