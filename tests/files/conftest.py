import pytest

from gpucc.files import read


@pytest.fixture
def load(tmp_path):
    """Reads text or bytes from a file, with ``options`` added to its name."""

    def load(content, options="", name="table.csv", **flags):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(f"{path}{options}", **flags)

    return load
