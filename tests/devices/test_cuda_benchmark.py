"""The GPU scenarios of ``gpucc bench`` run and check their answers. Their figures are not looked at."""

import math

import pytest

from gpucc import AccuracyError, PolyDot
from gpucc.benchmark import Settings
from gpucc.benchmark import gpu as scenarios
from gpucc.devices.cuda.lane import CudaLane


@pytest.fixture(autouse=True)
def small(gpu, monkeypatch):
    monkeypatch.setattr(scenarios, "SIZES", (32,))
    monkeypatch.setattr(scenarios, "QUICK_SIZES", (32,))
    monkeypatch.setattr(scenarios, "ROUNDS", 2)


def run(name, **settings):
    rows = list(scenarios.SCENARIOS[name](Settings(**settings)))
    assert all(0 < row.ours < math.inf and 0 < row.peer < math.inf and row.error < 5e-5 for row in rows)
    return rows


def test_every_code_is_timed_beside_cupy_and_one_is_held_to_the_target():
    rows = run("gpu-codes")
    assert len(rows) == 2 * len(scenarios.CODES)
    assert all(row.peer_name == "cupy.matmul" and "TFLOP/s" in row.note for row in rows)
    (held,) = [row for row in rows if row.target]
    assert held.case.startswith(f"{PolyDot(1, 4)}, Ω = 1, float32") and held.target.bound == 1.15


def test_kernels_are_set_against_a_device_copy():
    rows = run("gpu-kernels")
    assert {row.case.partition(",")[0] for row in rows} == {"scan", "encode", "decode"}
    assert all((row.unit, row.peer_name, row.target.bound) == ("GB/s", "device copy", 0.8) for row in rows)


def test_the_stream_of_jobs_survives_a_hang():
    *healthy, hung = run("gpu-stragglers", quick=True)
    assert hung.peer == pytest.approx(healthy[0].peer * 19 / 27)


def test_a_wrong_answer_gives_no_figure(gpu, monkeypatch):
    run("gpu-kernels", quick=True)
    monkeypatch.setattr(CudaLane, "decode", lambda *arguments: None)
    with pytest.raises(AccuracyError, match="decode"):
        run("gpu-kernels", quick=True)
