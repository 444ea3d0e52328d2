"""Mixed speeds, and a worker that hangs. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "mixed", "death", *sys.argv[1:]])
