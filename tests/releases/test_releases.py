"""Whatever a release offered is still there. Each JSON file lists one release's names, flags and keys."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.running import run
from tests.releases.surface import surface

RELEASES = {path: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=[path.stem for path in RELEASES])


def assert_accepts(now, then):
    """Every call that suited the arguments ``then`` suits those of ``now``, and means the same."""
    positional = [argument for argument in then if argument[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert all(argument in now for argument in then)
    assert all(default is not None for *_, default in (argument for argument in now if argument not in then))


@each_release
def test_its_names_arguments_and_flags_are_kept(release):
    now = surface()
    for name, arguments in release["calls"].items():
        assert_accepts(now["calls"][name], arguments)
    for name, members in release["members"].items():
        for member, arguments in members.items():
            assert_accepts(now["members"][name][member] or [], arguments or [])
    for name, fields in release["fields"].items():
        assert now["fields"][name][: len(fields)] == fields
    for part in "errors", "flags", "protocols":
        for name, listed in release.get(part, {}).items():
            assert set(listed) <= set(now[part][name])


def has_key(document, path):
    if isinstance(document, list):
        return any(has_key(item, path) for item in document)
    first, _, rest = path.partition(".")
    return isinstance(document, dict) and first in document and (not rest or has_key(document[first], rest))


def commands():
    """Each command with the keys that any release gave it, so that it runs once for them all."""
    found = {}
    for path, release in RELEASES.items():
        for command, keys in release["json"].items():
            found.setdefault(command.replace("{toml}", f"{{here}}/{path.stem}.toml"), set()).update(keys)
    return [pytest.param(command, sorted(keys), id=command) for command, keys in found.items()]


@pytest.mark.parametrize(("command", "keys"), commands())
def test_its_json_keys_are_kept_and_its_toml_opens(capsys, tmp_path, command, keys):
    np.save(tmp_path / "a.npy", np.ones((4, 4)))
    files = {"a": tmp_path / "a.npy", "c": tmp_path / "c.npy", "here": Path(__file__).parent}
    finished = run(capsys, *(word.format(**files) for word in command.split()))
    assert finished.code == (1 if command.startswith("check") else 0), finished.err  # a is not a @ a
    assert [key for key in keys if not has_key(json.loads(finished.out), key)] == []
