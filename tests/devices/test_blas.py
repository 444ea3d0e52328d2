"""The process's BLAS threads are left as they were found, whatever the user sets meanwhile."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from gpucc import blas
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


@pytest.mark.skipif(sys.platform != "linux", reason="the lock is that of Linux's loader")
def test_blas_is_found_without_the_loaders_lock_which_deadlocks_with_an_import(monkeypatch):
    expected = {pool["filepath"] for pool in threadpool_info()}
    with monkeypatch.context() as patch:
        patch.setattr(ThreadpoolController, "_find_libraries_with_dl_iterate_phdr", None)
        assert {library.filepath for library in blas._controller().lib_controllers} == expected


@pytest.mark.parametrize("api", ["mkl", "openblas"])
def test_a_worker_lowers_a_setting_by_thread_for_itself_alone(monkeypatch, api):
    own, process = threading.local(), []
    read, write = lambda: getattr(own, "count", 8), lambda count: setattr(own, "count", count)
    library = SimpleNamespace(  # as threadpoolctl 3.6 gives it
        internal_api=api,
        threading_layer="openmp",
        get_num_threads=read,
        set_num_threads=process.append,
        dynlib=SimpleNamespace(
            MKL_Set_Num_Threads_Local=write, omp_set_num_threads=write, omp_get_max_threads=read
        ),
    )
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=[library]))
    with monkeypatch.context() as patch:
        patch.setattr(blas, "_controller", lambda: found)
        patch.setattr(blas, "_libraries", blas._libraries.__wrapped__)
        with ThreadPoolExecutor(1, initializer=join_share, initargs=[2]) as worker:
            assert worker.submit(read).result() == 4
    assert read() == 8 and not process
