import pytest

from tests.kernels import emulator
from tests.standin import installed


def test_a_missing_tool_skips_for_a_developer_and_fails_in_ci(monkeypatch):
    monkeypatch.setattr(emulator, "missing", lambda: "g++ is not installed")
    monkeypatch.delenv("CI", raising=False)
    with pytest.raises(pytest.skip.Exception), installed(0):
        pass
    monkeypatch.setenv("CI", "")
    with pytest.raises(pytest.fail.Exception, match="CI must verify"), installed(0):
        pass
