"""The CUDA checks need tools that a developer may lack, but CI may not."""

import os

import pytest


def require(missing):
    """Skip if ``missing`` names something that is, or fail if the variable CI is set."""
    if missing and "CI" in os.environ:
        pytest.fail(f"CI must verify the CUDA path, but {missing}")
    if missing:
        pytest.skip(missing)
