"""gpucc beside dask.array, on healthy, frozen and throttled workers. Takes the options of ``gpucc bench``."""

import sys

from gpucc.cli import main

if __name__ == "__main__":
    main(["bench", "cluster", *sys.argv[1:]])
