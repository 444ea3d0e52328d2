"""``demo``, ``bench`` and ``doctor`` on a GPU, and their flags without one."""

import json

import pytest

from gpucc.benchmark import policies
from gpucc.benchmark.machine import machine_line
from gpucc.devices import gpu_count
from gpucc.devices.cuda import green, inventory
from tests.cli.running import run
from tests.devices.shares import age_the_driver, card_of

DEMO = "demo", "--device", "cuda", "--size", 32
BENCH = "bench", "gpu-kernels", "--device", "cuda", "--size", 32


@pytest.fixture(autouse=True)
def tiny(monkeypatch, tmp_path):
    for name, value in ("JOBS", 4), ("HANG_AFTER_JOBS", 1):
        monkeypatch.setattr(policies, name, value)
    monkeypatch.setenv("COLUMNS", "110")
    monkeypatch.chdir(tmp_path)


def words(text):
    return " ".join(text.split())


def test_the_demo_gives_each_worker_a_share(gpu, capsys):
    card = card_of(gpu, groups=9)
    document = json.loads(run(capsys, *DEMO, "--json").out)
    assert (document["speeds"], document["fallback"], document["n"]) == ("shares", None, 32)
    for outcome in document["policies"]:
        assert len(outcome["shares"]) == 6 and sum(outcome["shares"].values()) == pytest.approx(1)
        assert all(f"of {card.total} SMs" in name for name in outcome["shares"])
        assert 0 < outcome["error"] <= 5e-5


def test_the_demo_says_when_speeds_are_simulated(gpu, capsys, monkeypatch):
    age_the_driver(gpu, monkeypatch)
    code, out, _ = run(capsys, *DEMO)
    assert code == 0
    for text in "speeds are simulated", "CUDA 12.5 or later", "GFLOP/s, hangs", "All 12":
        assert text in words(out)


def test_the_demo_falls_back_on_a_card_too_small_for_six_shares(softgpu, capsys):
    softgpu.capability, softgpu.multiprocessors = 90, 30
    document = json.loads(run(capsys, *DEMO, "--json").out)
    assert document["speeds"] == "simulated" and "too few free groups" in document["fallback"]


def test_bench_writes_one_file_with_the_card_and_the_versions(gpu, capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_DEVICE_MAX_CONNECTIONS", "8")
    code, _, err = run(capsys, *BENCH, "--quick")
    (path,) = tmp_path.iterdir()
    assert code == 0 and path.name in err
    document = json.loads(path.read_text())
    assert (document["version"], document["device"], document["size"]) == (1, gpu, 32)
    cuda = document["machine"]["cuda"]
    assert cuda["cards"][0]["multiprocessors"] > 0 and cuda["variables"]["CUDA_DEVICE_MAX_CONNECTIONS"] == "8"
    assert all(cuda["versions"][name] for name in ("CuPy", "CUDA driver", "CUDA runtime", "NVRTC", "cuBLAS"))
    assert [scenario["failure"] for scenario in document["scenarios"]] == [None]


def test_figures_from_the_software_gpu_are_marked_everywhere(softgpu, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("gpucc.benchmark.gpu.problem.SIZES", (32,))
    out = run(capsys, "bench", "gpu-kernels", "--device", "cuda", "--save", "run.json").out
    document = json.loads((tmp_path / "run.json").read_text())
    (scenario,) = document["scenarios"]
    warning = inventory.SOFTWARE_WARNING.rstrip(".")
    assert words(out).count(warning) == 2 and warning in machine_line(document["machine"])
    assert scenario["title"].startswith("SOFTWARE GPU, NOT A TIMING")
    assert {row["met"] for row in scenario["rows"]} == {None}
    assert inventory.SOFTWARE_WARNING in words(run(capsys, *DEMO).out)
    assert json.loads(run(capsys, *DEMO, "--json").out)["gpu"]["software"]


def test_a_machine_from_an_older_file_still_prints():
    keys = "cpu", "cores", "memory_gib", "system", "python", "numpy", "blas"
    assert "A100; system" in machine_line({key: key for key in keys} | {"gpus": ["A100"]})


def features(capsys):
    code, out, _ = run(capsys, "doctor", "--json")
    device = json.loads(out)["devices"][1]
    return code, device["features"], device["fault"]


def test_doctor_checks_a_product_on_shares(gpu, capsys, monkeypatch):
    card = card_of(gpu)
    code, found, _ = features(capsys)
    assert code == 0 and found["green contexts"].startswith(f"yes, {card.groups} groups of {card.group_size}")

    def refuse(*arguments):
        raise RuntimeError("CUDA_ERROR_NOT_SUPPORTED from cuGreenCtxCreate")

    monkeypatch.setattr(green, "GreenStream", refuse)
    code, _, fault = features(capsys)
    assert code == 1 and "cuGreenCtxCreate" in fault


def test_doctor_reports_tf32_and_emulation(gpu, capsys, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    monkeypatch.delenv("CUBLAS_EMULATE_DOUBLE_PRECISION", raising=False)
    code, out, _ = run(capsys, "doctor")
    assert code == 0 and "despite CUPY_TF32" in out and "float64 emulation: off" in out
    assert "float16, bfloat16, int8 checks passed" in out


def test_a_card_without_bfloat16_is_healthy_and_is_measured_in_the_other_types(softgpu, capsys):
    softgpu.capability = 75
    code, found, _ = features(capsys)
    assert code == 0 and found["narrow types"].startswith("float16, int8 checks passed; bfloat16 is widened")
    code, out, _ = run(capsys, "bench", "gpu-sizes", "--quick", "--size", 16)
    assert code == 0 and "float16" in out and "bfloat16" not in out


def test_doctor_finds_a_fault_in_emulation_that_loses_digits(softgpu, capsys, monkeypatch):
    monkeypatch.setenv("CUBLAS_EMULATE_DOUBLE_PRECISION", "1")
    monkeypatch.setenv("CUBLAS_FIXEDPOINT_EMULATION_MANTISSA_BIT_COUNT", "39")
    code, found, fault = features(capsys)
    assert code == 1 and found["float64 emulation"].startswith("refused") and "BIT_COUNT=39" in fault


def test_doctor_finds_no_fault_in_an_old_driver(gpu, capsys, monkeypatch):
    age_the_driver(gpu, monkeypatch)
    code, found, _ = features(capsys)
    assert code == 0 and found["green contexts"].startswith("no; ") and "12.5" in found["green contexts"]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("bench --device tpu", "'tpu'"),
        ("demo --device cuda:99", "cuda:99"),
        ("bench --device cuda:99", "cuda:99"),
        ("bench gpu --size 3", "--size 3 is too small"),
        ("bench overhead --size 64", "--size 64 is for runs on a GPU"),
        ("demo --device cuda --cluster local", "give one"),
    ],
)
def test_bad_flags_are_refused_before_anything_runs(capsys, tmp_path, arguments, named):
    code, out, err = run(capsys, *arguments.split())
    assert (code, out, list(tmp_path.iterdir())) == (1, "", []) and named in err


def test_the_cpu_cannot_be_chosen_beside_a_visible_gpu(gpu, capsys):
    code, _, err = run(capsys, "demo", "--device", "cpu")
    assert gpu_count() and code == 1 and "CUDA_VISIBLE_DEVICES=-1" in err
