"""Clusters named on the command line."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from gpucc.cli import main
from gpucc.errors import SettingError, WorkersLostError
from gpucc.workers.dask import connect
from gpucc.workers.dask.connect import open_cluster
from gpucc.workers.dask.local import processes
from tests.workers.clusters import assert_product, eventually, holdings, pair

# The command, which reports each host that it binds, connects to or looks up.
WATCHED = """
import sys
from gpucc.cli import main

def report(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        print("host:", arguments[1][0], file=sys.stderr)
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        print("host:", arguments[0], file=sys.stderr)

sys.addaudithook(report)
main()
"""


@pytest.fixture
def command(tmp_path):
    for name, x in zip("ab", pair(0), strict=True):
        np.save(tmp_path / name, x)
    a, b, c = (str(tmp_path / f"{name}.npy") for name in "abc")
    yield ["multiply", a, b, "-o", c, "--code", "polydot:1,2", "--json"]
    assert_product(np.load(c), *pair(0))


def test_a_local_cluster_serves_a_command_quietly_and_on_loopback_alone(command):
    # The pipes close only when every process of the cluster has ended.
    done = subprocess.run(
        [sys.executable, "-c", WATCHED, *command, "--cluster", "local"], capture_output=True, text=True
    )
    assert {line for line in done.stderr.splitlines() if "overdue" not in line} == {"host: 127.0.0.1"}
    assert done.returncode == 0
    assert len(json.loads(done.stdout)["tasks_per_worker"]) == 4


def test_the_example_in_the_manual_runs():
    manual = (Path(__file__).parents[2] / "docs/clusters.md").read_text(encoding="utf-8")
    example, names = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], {}
    with open_cluster("local", workers=1) as client:
        exec(example.replace("tcp://127.0.0.1:8786", client.scheduler.address), names)
    assert_product(names["c"], names["a"], names["b"])


def test_a_command_leaves_the_cluster_at_an_address_as_it_was(command, capsys):
    with open_cluster("local", workers=2) as client:
        before = client.nthreads()
        with pytest.raises(SystemExit) as ending:
            main([*command, "--cluster", client.scheduler.address.removeprefix("tcp://")])
        assert not ending.value.code
        assert len(json.loads(capsys.readouterr().out)["tasks_per_worker"]) == 2
        assert client.nthreads() == before
        eventually(lambda: holdings(client) == (0, 0, 0))


def test_a_local_cluster_ends_its_frozen_worker_and_restores_the_environment(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with open_cluster("local", workers=1) as client:
        (worker,) = processes(client).values()
        worker.suspend()
    assert not psutil.wait_procs([worker], timeout=60)[1]
    assert dict(os.environ) == before


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(connect, "find_spec", lambda name: None)
    with pytest.raises(SettingError, match=re.escape("[dask]")), open_cluster("local"):
        pass


@pytest.mark.parametrize("wrong", ["", "locale", "127.0.0.1"])
def test_a_cluster_that_is_no_address_is_refused(wrong):
    with pytest.raises(SettingError, match=re.escape(repr(wrong))), open_cluster(wrong):
        pass


def test_an_address_where_no_scheduler_listens_is_reported(monkeypatch):
    monkeypatch.setattr(connect, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(WorkersLostError, match=address), open_cluster(address):
            pass
