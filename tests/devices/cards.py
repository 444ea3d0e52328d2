"""Models of three cards, from the rates that NVIDIA publishes. They steer the planner, and are no results."""

from typing import NamedTuple

from gpucc.devices import CPU
from gpucc.engine import estimates


class Card(NamedTuple):
    """Dense TFLOP/s or TOP/s by ``dtype.char``, and GB/s. The links get four fifths of their nominal rate."""

    tera: dict
    memory_gb: float
    host_gb: float
    peer_gb: float
    own_tera: float | None = None  # CuPy's integer kernel, by default at a third of float32's rate

    def gemm(self, dtype):
        return 1e12 * self.tera.get(dtype.char if dtype.char == "E" else dtype.char.lower(), 0)

    def own_kernel(self, dtype):
        return 1e12 * (self.own_tera or self.tera["f"] / 3)

    def memory(self):
        return 1e9 * self.memory_gb

    def link(self, source):
        return 0.8e9 * (self.host_gb if source is CPU else self.peer_gb)

    def holds_whole_numbers(self, dtype):
        return True


T4 = Card({"e": 65, "b": 130, "f": 8.1, "d": 0.254}, 320, 16, 16)
RTX_4090 = Card({"e": 165, "E": 165, "b": 661, "f": 82.6, "d": 1.29}, 1008, 32, 32)
H100 = Card({"e": 989, "E": 989, "b": 1979, "f": 67, "d": 67}, 3350, 64, 450)


def model(monkeypatch, card, host_gflops=100):
    """Have every GPU seem to be ``card``, beside a host of that speed in float64."""
    monkeypatch.setattr(estimates, "rates_of", lambda name: card)
    monkeypatch.setattr(estimates, "host_rate", lambda dtype: 1e9 * host_gflops * 8 / min(8, dtype.itemsize))


def as_if_large(monkeypatch):
    """Have the planner weigh even tiny products by their arithmetic alone."""
    for name in "JOB_SECONDS", "_WORTH_SHARING", "_LOOK_SECONDS", "_GEMM_SECONDS":
        monkeypatch.setattr(estimates, name, 0.0)
