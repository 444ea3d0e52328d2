"""Record a short run and redraw docs/img/timeline.png."""

from pathlib import Path

from gpucc.benchmark.plots import plot_timeline
from gpucc.benchmark.timeline import record

if __name__ == "__main__":
    plot_timeline(record(), Path(__file__).parents[1] / "docs" / "img" / "timeline.png")
