"""The tail of the delay under heavy-tailed pauses. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "pauses", "pauses-local", *sys.argv[1:]])
