import logging

import pytest
from threadpoolctl import ThreadpoolController

from tests.features.gemms import Gemms
from tests.features.methods import METHODS


@pytest.fixture
def small_products_take_strassen(monkeypatch):
    """The only use of private names in this folder. It has the planner assume a very slow BLAS."""
    from gpucc.frontend import session
    from gpucc.methods.strassen import model as recursion
    from gpucc.methods.strassen.model import Speeds
    from gpucc.methods.strassen.planner import StrassenPlanner

    monkeypatch.setattr(recursion, "LEAST_REAL", 16)
    monkeypatch.setattr(recursion, "LEAST_COMPLEX", 16)
    monkeypatch.setattr(StrassenPlanner, "speeds", lambda *_: Speeds(2, 1e3, 1e15))
    monkeypatch.setattr(session, "SMALL_ENTRIES", 0)


@pytest.fixture
def method(request, tmp_path):
    """One of ``methods.METHODS``, by its name."""
    if request.param == "Strassen":
        request.getfixturevalue("small_products_take_strassen")
    return METHODS[request.param](tmp_path)


@pytest.fixture
def gemms(monkeypatch):
    yield (gemms := Gemms(monkeypatch))
    gemms.reset()


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """On products this small, further threads only spin."""
    with ThreadpoolController().limit(limits=1, user_api="blas"):
        yield


@pytest.fixture
def client():
    """Two Dask workers in this process, which talk over TCP."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",  # the scheduler serves HTTP even without a dashboard
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
