"""The ``gpucc`` command."""

from gpucc.cli.app import main

__all__ = ["main"]
