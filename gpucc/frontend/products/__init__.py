"""NumPy's other products, each of which comes down to calls of ``matmul``."""

from gpucc.frontend.products.dots import dot, tensordot, transpose
from gpucc.frontend.products.summation import einsum

__all__ = ["dot", "einsum", "tensordot", "transpose"]
