"""Ten thousand jobs on worker processes that die, freeze and lie. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "soak", *sys.argv[1:]])
