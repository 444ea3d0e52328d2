"""Time and memory as the product grows. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "scaling", "memory", *sys.argv[1:]])
