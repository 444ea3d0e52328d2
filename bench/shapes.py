"""The automatic plan for products of several shapes. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "shapes", *sys.argv[1:]])
