"""A GPU beside CuPy, timed with CUDA events. Each scenario also takes the GPU's name and a matrix size."""

from collections.abc import Callable, Iterator

from gpucc.benchmark.gpu import host, kernels, products, stragglers
from gpucc.benchmark.rows import Row

SCENARIOS: dict[str, Callable[..., Iterator[Row]]] = {
    "gpu-codes": products.codes,
    "gpu-kernels": kernels.kernels,
    "gpu-host": host.host,
    "gpu-stragglers": stragglers.stragglers,
}
