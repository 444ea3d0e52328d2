import numpy as np
import pytest

from gpucc.core.request import Request
from gpucc.core.shapes import Shape
from gpucc.methods.strassen.model import Speeds, quickest

SMALL_HOST, LARGE_HOST = Speeds(2, 7e10, 2.5e10), Speeds(64, 2.5e12, 1e11)


def way(n, speeds=SMALL_HOST, dtype="d", spare_bytes=1 << 50, **facts):
    shape, dtype = Shape(1, n, n, n), np.dtype(dtype)
    return quickest(Request(shape, dtype, (dtype, dtype)), shape, speeds, spare_bytes, **facts)


def test_levels_grow_with_the_size_up_to_what_the_precision_allows():
    assert way(1024) is None
    assert [way(n).levels for n in (4096, 8192, 65536)] == [1, 2, 3]
    assert way(65536, dtype="f").levels == 2


def test_a_host_with_more_arithmetic_for_its_memory_needs_larger_products():
    assert way(8192, LARGE_HOST) is None
    assert way(65536, LARGE_HOST).levels > 0


@pytest.mark.parametrize("threads", [1, 2, 3, 6, 64])
def test_less_memory_makes_the_threads_share_more_and_then_leaves_it_to_blas(threads):
    speeds, matrix = SMALL_HOST._replace(threads=threads), 8 * 16384**2
    for spare_bytes in 3 * matrix, 1.1 * matrix:
        assert (
            way(16384, speeds, spare_bytes=spare_bytes).workspace(Shape(1, *[16384] * 3), np.dtype("d"))
            <= spare_bytes
        )
    assert way(16384, speeds, spare_bytes=matrix // 2) is None


def test_what_the_certificate_would_cost_counts():
    assert way(8192, overlap=0.1) is None
    assert way(16384, dtype="f", overlap=0.4) is None
    assert way(16384, overlap=0.4).levels == 3  # double precision needs a smaller sample
    assert way(8192, dtype="D", overlap=0.0)[:2] == (0, True)  # three real products need none


def test_a_faster_blas_takes_fewer_levels_and_the_same_ones_in_every_run():
    """The speeds span those that were timed on two cores with AVX-512. None of them changes the plan."""
    for fast in Speeds(2, 9.4e10, 3.3e10), Speeds(2, 1.05e11, 2.8e10):
        assert way(2560, fast) is None
        assert [way(n, fast).levels for n in (4096, 6000, 8192)] == [1, 2, 2]
