"""Resident matrices: mixed speeds, storage, and a slow link. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "resident", *sys.argv[1:]])
