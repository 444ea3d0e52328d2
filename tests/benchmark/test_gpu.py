"""The GPU scenarios run and check their answers. Their timings are not looked at."""

import math
import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from gpucc import AccuracyError, DeviceError, GpuccError, PolyDot, SettingError
from gpucc.benchmark import catalogue
from gpucc.benchmark.answers import narrow_types
from gpucc.benchmark.gpu import SCENARIOS, checks, hang, host, products
from gpucc.benchmark.gpu.problem import GpuProblem
from gpucc.benchmark.rows import BenchSettings, Row
from gpucc.benchmark.timing import TOLERANCES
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


def test_every_code_and_dtype_is_timed_beside_cupy_and_the_largest_size_has_targets(gpu, run, monkeypatch):
    monkeypatch.setattr(products, "SIZES", (32,))
    rows = run("gpu-codes")
    assert all(row.peer_name == "cupy.matmul" and "OP/s" in row.note for row in rows)
    assert all(("directly" in row.note) == row.case.startswith("defaults") for row in rows)
    assert all(row.error < 5e-5 for row in rows if "float16" not in row.case)
    kinds = Counter(re.search(r"(\w+), N = 32(.*)", row.case).expand(r"\1\2") for row in rows)
    assert kinds == {
        **dict.fromkeys(["float32", "float64"], len(products.CODES)),
        **dict.fromkeys(["float32, from the host and back", "float32, left on the CPU by gpucc"], 1),
        **dict.fromkeys((dtype.name for dtype in narrow_types(gpu)), 2),
    }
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


def test_each_policy_runs_on_shares(gpu, run):
    card = card_of(gpu, groups=9)
    *rows, _ = run("gpu-stragglers", quick=True)
    assert [row.case.partition(",")[0] for row in rows] == ["uniform", "optimal", "adaptive"]
    for row in rows:
        sizes = [int(label.split()[0]) for label in row.note.split(", ")]
        assert f"of {card.total} SMs" in row.note and sizes[0] > sizes[-1] and len(row.rounds) == 3


def test_scenarios_say_when_the_card_has_no_shares(gpu, run, monkeypatch):
    age_the_driver(gpu, monkeypatch)
    assert re.match(r"simulated speeds.*12\.5", run("gpu-stragglers", quick=True)[0].note)
    assert re.match(r"plain streams.*12\.5", run("gpu-resident")[0].note)


def test_jobs_end_while_the_kernel_still_spins(softgpu, run, monkeypatch):
    """The software GPU runs one thing at a time, so it has to be told that this kernel does not end."""
    launch = hang._Spinner.hold

    class Held(SimpleNamespace):
        done = property(lambda self: not softgpu.held())

    def hold(spinner, stream, seconds):
        softgpu.hold("spin")
        event = launch(spinner, stream, 1e-4)
        return Held(synchronize=lambda: (softgpu.release(), event.synchronize()))

    monkeypatch.setattr(hang._Spinner, "hold", hold)
    assert ["ended during a hang" in row.note for row in run("gpu-hang", quick=True)] == [True, True]


@pytest.mark.parametrize(("name", "case"), [("gpu-strassen", "Strassen"), ("gpu-resident", "W @ x")])
def test_strassen_and_a_resident_matrix_are_timed_beside_cupy(run, name, case):
    assert {(row.case.startswith(case), row.peer_name) for row in run(name)} == {(True, "cupy.matmul")}


def test_several_gpus_are_measured_only_where_there_are_several(two_gpus, run, monkeypatch):
    assert all(re.match(r"\d+ GPUs", row.case) for row in run("gpu-several"))
    assert "gpu-several" in catalogue.select(["gpu"], BenchSettings())
    for module in catalogue, products:
        monkeypatch.setattr(module, "gpu_count", lambda: 1)
    assert "gpu-several" not in catalogue.select(["gpu"], BenchSettings())
    with pytest.raises(DeviceError, match="needs two GPUs"):
        run("gpu-several")


@pytest.mark.parametrize("lack", [None, "time", "memory"])
def test_sizes_grow_in_each_type_until_time_or_memory_runs_out(gpu, monkeypatch, lack):
    monkeypatch.setattr(products, "EVERY_SIZE", (16, 32))
    monkeypatch.setattr(products, "TOO_SLOW", 0 if lack == "time" else math.inf)
    if lack == "memory":
        monkeypatch.setattr(products.psutil, "virtual_memory", lambda: SimpleNamespace(available=0))
        monkeypatch.setattr(
            products, "_versus_cupy", lambda _, problem, code: Row(f"{problem.dtype}", 1, "s")
        )
    rows = list(SCENARIOS["gpu-sizes"](BenchSettings(quick=True), gpu))
    types = 5 + len(narrow_types(gpu))
    assert len({row.case for row in rows}) == (types if lack else 2 * types)
    assert all(row.note.endswith(f"too much {lack}") == bool(lack) for row in rows)


def test_a_type_that_fails_spares_the_others(gpu, monkeypatch):
    monkeypatch.setitem(TOLERANCES, 2, 0.0)
    rows, heard = [], []
    with pytest.raises(GpuccError, match=r"^float16, N = 16: .*relative error"):
        rows.extend(SCENARIOS["gpu-sizes"](BenchSettings(quick=True, fault=heard.append), gpu, 16))
    assert "complex128" in rows[-1].case and len(heard) == 1


def test_a_wrong_answer_is_named_and_the_other_checks_still_run(gpu, monkeypatch):
    def checked():
        return SCENARIOS["gpu-checks"](BenchSettings(), gpu, 16)

    monkeypatch.setattr(checks, "CODES", [PolyDot(2, 2)])
    healthy, rows = list(checked()), []
    monkeypatch.setattr(checks, "CODES", [PolyDot(2, 2), PolyDot(1, 2)])
    monkeypatch.setattr("gpucc.benchmark.answers.accuracy", SimpleNamespace(tolerance=lambda dtype, k: -1))
    with pytest.raises(GpuccError, match=r"(?s)t=2\), float32: .*differs.*PolyDot\(s=1, t=2\), complex128"):
        rows.extend(checked())
    assert [row.case for row in rows] == [row.case for row in healthy if "PolyDot" not in row.case]


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "complex64", "int8", "int32"])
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
