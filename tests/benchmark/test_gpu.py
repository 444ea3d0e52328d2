"""The GPU scenarios run and check their answers. Their timings are not looked at."""

import math
import re
from collections import Counter

import numpy as np
import pytest

from gpucc import AccuracyError, SettingError
from gpucc.benchmark.gpu import SCENARIOS, host, products
from gpucc.benchmark.gpu.problem import GpuProblem
from gpucc.benchmark.rows import BenchSettings
from gpucc.devices.cuda.lane import CudaLane
from tests.devices.shares import age_the_driver, card_of


@pytest.fixture
def run(gpu, monkeypatch):
    monkeypatch.setattr("gpucc.benchmark.gpu.problem.ROUNDS", 1)

    def run(name, quick=False):
        rows = list(SCENARIOS[name](BenchSettings(quick), gpu, 32))
        assert all(0 < row.ours < math.inf and 0 < row.peer < math.inf and row.error >= 0 for row in rows)
        return rows

    return run


def test_every_code_and_dtype_is_timed_beside_cupy_and_the_largest_size_has_targets(run, monkeypatch):
    monkeypatch.setattr(products, "SIZES", (32,))
    rows = run("gpu-codes")
    assert all(row.peer_name == "cupy.matmul" and "OP/s" in row.note for row in rows)
    assert all(("directly" in row.note) == row.case.startswith("defaults") for row in rows)
    assert all(row.error < 5e-5 for row in rows if "float16" not in row.case)
    kinds = Counter(re.search(r"(\w+), N = 32(.*)", row.case).expand(r"\1\2") for row in rows)
    others = "float32, from the host and back", "float16", "bfloat16", "int8"
    assert kinds == dict.fromkeys(["float32", "float64"], len(products.CODES)) | dict.fromkeys(others, 2)
    held = [row for row in rows if row.target]
    assert len(held) == 3 and all("float32" in row.case and row.target.bound == 1.05 for row in held)


def test_kernels_are_set_against_a_device_copy(run):
    rows = run("gpu-kernels")
    assert {row.case.partition(",")[0] for row in rows} >= {"scan", "encode", "decode"}
    assert all((row.unit, row.peer_name) == ("GB/s", "device copy") for row in rows)


def test_the_hosts_cost_is_set_against_cupy_and_a_bare_loop(gpu, monkeypatch):
    monkeypatch.setattr(host, "CALLS", 2)
    monkeypatch.setattr(host, "ROUNDS", 1)
    direct, tiles, *others = SCENARIOS["gpu-host"](BenchSettings(), gpu)
    assert (direct.peer_name, tiles.peer_name) == ("cupy.matmul", host.BARE)
    assert all(row.ours > 0 and row.peer > 0 and row.error < 5e-5 for row in (direct, tiles))
    assert "8192" in others[-1].case


def test_a_kernel_that_writes_nothing_gives_no_figure(run, monkeypatch):
    run("gpu-kernels")
    monkeypatch.setattr(CudaLane, "decode", lambda *arguments: None)
    with pytest.raises(AccuracyError, match="decode"):
        run("gpu-kernels")


def test_stragglers_are_shares_and_a_hang_is_survived(gpu, run):
    card = card_of(gpu, groups=9)
    *_, healthy, _, hung = run("gpu-stragglers", quick=True)
    sizes = [int(label.split()[0]) for label in hung.note.split(", ")]
    assert f"of {card.total} SMs" in hung.note and sizes[0] > sizes[-1]
    assert hung.peer == pytest.approx(healthy.peer * sum(sizes[1:]) / sum(sizes))


def test_stragglers_say_when_their_speeds_are_simulated(gpu, run, monkeypatch):
    age_the_driver(gpu, monkeypatch)
    *_, healthy, _, hung = run("gpu-stragglers", quick=True)
    assert "simulated speeds" in hung.note and "12.5" in hung.note
    assert hung.peer == pytest.approx(healthy.peer * 19 / 27)


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "int8"])
def test_one_wrong_entry_fails_the_check(gpu, dtype):
    problem = GpuProblem(gpu, 32, dtype)
    c = np.matmul(*problem.host_pair)
    problem.check(c)
    c[3, 5] = ~c[3, 5] if dtype == "int8" else c[3, 5] + 1
    with pytest.raises(AccuracyError):
        problem.check(c)


def test_cupy_is_not_raced_in_a_lower_precision(run, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    with pytest.raises(SettingError, match=r"CUPY_TF32=1.*unset it"):
        run("gpu-codes")
