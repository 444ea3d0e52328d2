"""gpucc.matmul in place of numpy.matmul. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "drop-in", "integers", *sys.argv[1:]])
