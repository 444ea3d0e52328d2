"""How stored products are cut."""

import itertools
import math

import numpy as np
import pytest

from gpucc.stored.panels import PanelRequest, StoreLayout, plan_panels

MIB, DOUBLE = 2**20, np.dtype(float)


def plan(m, k, n, limit, chunks=((1024, 1024),) * 3, **options):
    layouts = (
        StoreLayout(shape, DOUBLE, x) for shape, x in zip([(m, k), (k, n), (m, n)], chunks, strict=True)
    )
    return plan_panels(PanelRequest(*layouts, DOUBLE, limit, **options))


@pytest.mark.parametrize(("n", "limit"), [(8192, 256 * MIB), (20_480, 256 * MIB), (65_536, 2048 * MIB)])
def test_it_reads_little_more_than_if_c_had_all_the_memory(n, limit):
    sides = itertools.product(range(1024, n + 1, 1024), repeat=2)
    least = min(8 * n * n * (math.ceil(n / h) + math.ceil(n / w)) for h, w in sides if 8 * h * w <= limit)
    found = plan(n, n, n, limit)
    assert found.memory <= limit and least <= found.bytes_read <= 1.5 * least
    assert not any(side % 1024 for side in found.tile)


def test_a_tall_operand_is_read_once_and_so_is_the_small_one():
    m, k, n = 10**7, 500, 300
    assert plan(m, k, n, 512 * MIB, [(10_000, k), (k, n), (10_000, n)]).bytes_read == 8 * (m * k + k * n)


def test_workers_get_whole_chunks_of_out_and_a_block_each():
    chunks = (700, 900), (500, 1100), (600, 800)
    found = plan(30_000, 30_000, 30_000, 2048 * MIB, chunks, direct=False, workers=50, workers_write=True)
    assert found.tile[0] % 600 == found.tile[2] % 800 == 0
    assert len(found.blocks((30_000, 30_000), False)) >= 50
