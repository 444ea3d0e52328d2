"""The client's serializers, TLS, and how much of Dask's insides gpucc touches."""

import ast
import re
import shutil
import socket
import subprocess
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, Security
from distributed.protocol import register_serialization_family

import gpucc
from gpucc.errors import SettingError
from gpucc.workers.dask import internals
from gpucc.workers.dask.connect import open_cluster
from gpucc.workers.dask.local import local_cluster
from tests.workers.clusters import assert_product, pair


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(1) as client:
        yield client


def multiplies(client):
    """Blocks that fit in a message, and then larger ones."""
    with gpucc.Engine(gpucc.dask_workers(client), code=gpucc.Uncoded(2)) as engine:
        for n in 16, 300:
            assert_product(engine.matmul(*pair(0, n)), *pair(0, n))


@pytest.mark.parametrize("families", [["msgpack"], ["dask", "msgpack"], ["pickle"]], ids="+".join)
def test_products_work_with_any_of_dasks_serializers(cluster, families):
    options = {"serializers": families, "deserializers": families, "set_as_default": False}
    with Client(cluster.scheduler.address, **options) as client:
        multiplies(client)


def test_every_array_goes_through_the_clients_own_serializer_both_ways(cluster):
    def register():
        counts = {"sent": 0, "received": 0}

        def dumps(x):
            if not isinstance(x, np.ndarray):
                raise NotImplementedError
            counts["sent"] += x.nbytes
            return {"serializer": "reversed", "dtype": x.dtype.str}, [x.tobytes()[::-1]]

        def loads(header, frames):
            counts["received"] += len(frames[0])
            return np.frombuffer(bytes(frames[0])[::-1], header["dtype"])

        register_serialization_family("reversed", dumps, loads)
        return counts

    cluster.run(register)
    counts, families = register(), ["reversed", "msgpack"]
    with Client(cluster.scheduler.address, serializers=families, set_as_default=False) as client:
        multiplies(client)
    matrices = 8 * (16**2 + 300**2)
    assert counts["sent"] >= 2 * matrices and counts["received"] >= matrices


def test_an_array_longer_than_one_write_arrives_whole(cluster, monkeypatch):
    monkeypatch.setattr(internals, "_LONGEST_WRITE", 100_003)
    multiplies(cluster)


def certificates(folder):
    """Dask's settings for a new self-signed certificate."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    key, cert = str(folder / "key.pem"), str(folder / "cert.pem")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    subprocess.run([*command.split(), "-keyout", key, "-out", cert], check=True, capture_output=True)
    roles = {role: {"key": key, "cert": cert} for role in ("client", "scheduler", "worker")}
    return {"distributed.comm.tls.ca-file": cert} | {
        f"distributed.comm.tls.{role}.{kind}": path
        for role, files in roles.items()
        for kind, path in files.items()
    }


@pytest.fixture
def unanswered():
    """A port of ours, where an attempt to connect would end in ``WorkersLostError``."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.mark.parametrize(
    ("scheme", "settings", "cause"),
    [
        ("tls", {}, "needs TLS certificates, and none are configured"),
        ("tls", {"tls.ca-file": "missing.pem", "tls.client.cert": "missing.pem"}, "cannot be loaded"),
        ("tcp", {"require-encryption": True}, "requires encryption"),
    ],
)
def test_wrong_tls_settings_are_named_before_any_connection(unanswered, scheme, settings, cause):
    with (
        dask.config.set({f"distributed.comm.{name}": value for name, value in settings.items()}),
        pytest.raises(SettingError, match=cause),
        open_cluster(f"{scheme}://{unanswered}"),
    ):
        pass


def test_a_tls_cluster_serves_its_own_certificate_and_explains_any_other(tmp_path_factory):
    right, wrong = (certificates(tmp_path_factory.mktemp("tls")) for _ in range(2))
    with dask.config.set(right):
        security = Security(require_encryption=True)
    with local_cluster(1, protocol="tls", security=security) as owner:
        address = owner.scheduler.address
        with dask.config.set(right), open_cluster(address) as client:
            multiplies(client)
        with (
            dask.config.set(wrong),
            pytest.raises(SettingError, match="verify failed"),
            open_cluster(address),
        ):
            pass
        plain = address.replace("tls://", "tcp://")
        with pytest.raises(SettingError, match="begin the address with tls://"), open_cluster(plain):
            pass


def test_one_module_alone_imports_from_inside_dask():
    public = re.compile(r"distributed|dask(\.array|\.utils)?")
    inside = set()
    for path in Path(gpucc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module] if isinstance(node, ast.ImportFrom) else []
            if any(re.match(r"(dask|distributed)\b", n or "") and not public.fullmatch(n) for n in names):
                inside.add(path)
    assert inside == {Path(internals.__file__)}
