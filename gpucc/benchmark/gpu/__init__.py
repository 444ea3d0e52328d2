"""A GPU beside CuPy, timed with CUDA events. Each scenario also takes the GPU's name and a matrix size."""

from collections.abc import Callable, Iterator

from gpucc.benchmark.gpu import checks, hang, host, kernels, products, stragglers
from gpucc.benchmark.rows import Row

# The most telling come first, since a report may run out of time.
SCENARIOS: dict[str, Callable[..., Iterator[Row]]] = {
    "gpu-checks": checks.checks,
    "gpu-sizes": products.every_size,
    "gpu-kernels": kernels.kernels,
    "gpu-host": host.host,
    "gpu-stragglers": stragglers.stragglers,
    "gpu-hang": hang.hang,
    "gpu-codes": products.codes,
    "gpu-resident": products.resident,
    "gpu-strassen": products.strassen,
    "gpu-several": products.several,
}
NEED_TWO = ("gpu-several",)
