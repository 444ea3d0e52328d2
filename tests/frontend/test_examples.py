import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def test_conjugate_gradients_converge_though_a_worker_dies():
    example = runpy.run_path(EXAMPLES / "conjugate_gradients.py")
    assert example["info"] == 0
    np.testing.assert_allclose(example["x"], np.linalg.solve(example["a"], example["b"]), atol=1e-8)
    assert example["states"][0] == "lost"


def test_a_stream_on_mixed_workers_is_right_and_in_order():
    example = runpy.run_path(EXAMPLES / "stream.py")
    assert len(example["errors"]) == 24
    assert max(example["errors"]) < 1e-12
    assert example["tasks"]["hangs"] <= 5
