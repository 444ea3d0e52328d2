import json

import pytest

from gpucc import Engine
from gpucc.benchmark import policies
from gpucc.workers.dask import connect
from tests.cli.running import run


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr("gpucc.cli.options.gpu_count", lambda: 0)
    for name, value in ("N", 32), ("JOBS", 4), ("HANG_AFTER_JOBS", 1):
        monkeypatch.setattr(policies, name, value)


def test_it_shows_shares_throughput_and_error_for_each_policy(capsys):
    code, out, err = run(capsys, "demo")
    assert (code, err) == (0, "")
    for text in "uniform", "optimal", "adaptive", "GFLOP/s, hangs", "products/s", "worst error", "All 12":
        assert text in out


def test_json_is_all_that_it_prints(capsys):
    document = json.loads(run(capsys, "demo", "--json").out)
    assert document["version"] == 1
    assert [outcome["policy"] for outcome in document["policies"]] == ["uniform", "optimal", "adaptive"]
    for outcome in document["policies"]:
        assert len(outcome["shares"]) == 6 and sum(outcome["shares"].values()) == pytest.approx(1)
        assert outcome["gflops"] == pytest.approx(outcome["jobs_per_second"] * 2 * 32**3 / 1e9)
        assert 0 < outcome["error"] <= 1e-12


def test_products_out_of_order_fail_it(capsys, monkeypatch):
    monkeypatch.setattr(Engine, "map", lambda self, pairs: [a @ b for a, b in pairs][::-1][1:])
    code, _, err = run(capsys, "demo")
    assert code == 1 and "relative error" in err


def test_it_runs_on_the_workers_of_a_cluster(capsys, monkeypatch):
    pytest.importorskip("distributed")
    from gpucc.workers.dask.local import local_cluster

    monkeypatch.setattr(connect, "open_cluster", lambda name: local_cluster(1))
    for outcome in json.loads(run(capsys, "demo", "--cluster", "local", "--json").out)["policies"]:
        assert list(outcome["shares"].values()) == [1.0]
        assert outcome["error"] <= 1e-12


def test_a_cluster_without_dask_names_the_extra(capsys, monkeypatch):
    monkeypatch.setattr(connect, "find_spec", lambda name: None)
    code, out, err = run(capsys, "demo", "--cluster", "local")
    assert (code, out) == (1, "") and ".[dask]" in err
