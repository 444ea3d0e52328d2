"""The process's BLAS threads are left as they were found, whatever the user sets meanwhile."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpucc.blas import join_share, share_threads, use_threads


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]}


def seen_by_a_worker():
    with ThreadPoolExecutor(1, initializer=join_share, initargs=[1]) as worker:
        return worker.submit(threads).result()


@pytest.fixture(autouse=True)
def eight_threads():
    pools = [pool for pool in threadpool_info() if "numpy" in pool["filepath"]]
    if [pool.get("threading_layer") for pool in pools] != ["pthreads"]:
        pytest.skip("NumPy's BLAS has no setting for the whole process")
    with threadpool_limits(8):
        yield
        assert threads() == seen_by_a_worker() == {8}


def test_claims_add_up_and_one_owners_count_once():
    with share_threads("one", 2), share_threads("one", 2):
        assert seen_by_a_worker() == {4}
        with share_threads("other", 2):
            assert seen_by_a_worker() == {2}


def test_a_limit_that_begins_during_a_product_and_outlasts_it_is_obeyed_and_undone():
    with ExitStack() as limit:
        with share_threads("engine", 2):
            limit.enter_context(threadpool_limits(4))
            assert seen_by_a_worker() == {2}
        assert threads() == seen_by_a_worker() == {4}


def test_a_limit_that_ends_during_a_product_is_not_brought_back():
    with ExitStack() as product:
        with threadpool_limits(2):
            product.enter_context(share_threads("engine", 2))
        assert seen_by_a_worker() == {4}


def test_a_fixed_number_wins_over_a_share_and_leaves_other_threads_free_to_set_theirs():
    def product():
        with share_threads("engine", 2), use_threads(3):
            return threads()

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(product).result() == {3}
        with threadpool_limits(5):
            assert seen_by_a_worker() == {5}
