import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def test_a_stream_on_mixed_workers_is_right_and_in_order():
    example = runpy.run_path(EXAMPLES / "stream.py")
    assert len(example["errors"]) == 24
    assert max(example["errors"]) < 1e-12
    assert example["tasks"]["hangs"] <= 5
