"""The ``gpucc`` command."""
