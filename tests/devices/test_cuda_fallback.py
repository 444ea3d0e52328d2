"""Machines with no CuPy, no GPU or a bad one, and what ``gpucc doctor`` says of them."""

import json
import os
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import gpucc
from gpucc.cli.app import app
from gpucc.devices.cuda import advice


def doctor(*arguments):
    return CliRunner().invoke(app, ["doctor", *arguments])


@pytest.fixture(params=["no CuPy", "no driver"])
def remedy(request, softgpu):
    if request.param == "no driver":
        softgpu.driver_version = 0
        yield "driver"
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", None)
        patch.setattr(advice, "builds", list)
        yield r"\.\[cuda13\]"


def test_auto_falls_back_on_the_cpu(remedy):
    assert gpucc.Worker().device == "cpu"
    with gpucc.Engine(code=gpucc.PolyDot(1, 2)) as engine:
        np.testing.assert_allclose(engine.matmul(np.eye(4) / 2, np.eye(4)), np.eye(4) / 2, atol=1e-14)
    assert doctor().exit_code == 0


def test_a_driver_without_a_card_is_no_fault(softgpu):
    softgpu.devices = 0
    assert gpucc.Worker().device == "cpu"
    with pytest.raises(gpucc.DeviceError, match="nvidia-smi"):
        gpucc.Worker("cuda")
    assert doctor().exit_code == 0


def test_asking_for_cuda_says_what_to_install(remedy):
    with pytest.raises(gpucc.DeviceError, match=remedy):
        gpucc.Worker("cuda")


def test_asking_for_a_gpu_that_is_not_there_lists_those_that_are(softgpu):
    assert gpucc.Worker().device == gpucc.Worker("cuda").device == "cuda:0"
    names = ", ".join(f"cuda:{i}" for i in range(softgpu.devices))
    with pytest.raises(gpucc.DeviceError, match=f"cuda:2.*{names} "):
        gpucc.Worker("cuda:2")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_uses_the_cpu_and_is_told_why(gpu):
    gpucc.Worker(gpu)
    if not (child := os.fork()):
        try:
            with pytest.raises(gpucc.DeviceError, match="spawn"):
                gpucc.Worker(gpu)
            os._exit(gpucc.Worker().device != "cpu")
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("kernel", ["row_norms", "column_norms", "encode", "decode", "copy_window"])
def test_the_self_check_refuses_a_gpu_on_which_a_kernel_does_nothing(softgpu, two_gpus, kernel):
    softgpu.skip_kernel(kernel, device=1)
    for _ in range(2):
        with pytest.raises(gpucc.DeviceError, match=r"cuda:1 failed.*self-check"):
            gpucc.Worker("cuda:1")
    assert gpucc.Worker("cuda:0").device == "cuda:0"


def test_the_self_check_refuses_products_in_reduced_precision(softgpu, monkeypatch):
    import cupy

    cublas, multiply = cupy.cuda.cublas, cupy.cuda.cublas.gemmEx

    def in_tf32(*arguments):
        multiply(*arguments[:-2], cublas.CUBLAS_COMPUTE_32F_FAST_TF32, arguments[-1])

    monkeypatch.setattr(cublas, "gemmEx", in_tf32)
    with pytest.raises(gpucc.DeviceError, match="cuBLAS differs"):
        gpucc.Worker("cuda:0")


@pytest.mark.parametrize("code", [gpucc.PolyDot(1, 2), gpucc.Systematic(2)], ids=str)
def test_a_fault_in_one_dtype_gives_an_error_or_the_right_answer(softgpu, rng, code):
    softgpu.float64_error = 1e-6
    a = rng.standard_normal((8, 8))
    with (
        gpucc.Engine([gpucc.Worker("cuda:0")], code=code) as engine,
        pytest.raises(gpucc.GpuccError, match="self-check"),
    ):
        engine.matmul(a, a)
    with gpucc.Engine([gpucc.Worker("cpu"), gpucc.Worker("cuda:0")], code=code, policy="uniform") as engine:
        np.testing.assert_allclose(engine.matmul(a, a), a @ a, rtol=0, atol=1e-12)


def test_doctor_reports_devices_versions_blas_and_the_check(gpu):
    import cupy

    result = doctor()
    assert result.exit_code == 0, result.output
    for fact in ("cuda:0", cupy.__version__, np.__version__, "BLAS", "check"):
        assert fact in result.stdout
    found = json.loads(doctor("--json").stdout)
    assert (found["version"], found["faults"], found["no_gpu"]) == (1, [], None)
    assert all(found["versions"][part] for part in ("CUDA driver", "CUDA runtime", "NVRTC", "cuBLAS"))
    assert [device["name"] for device in found["devices"][:2]] == ["cpu", "cuda:0"]
    assert all(0 < device["errors"]["complex128"] < 1e-12 for device in found["devices"])


def test_doctor_fails_on_a_driver_that_cupy_cannot_use(softgpu):
    softgpu.driver_version = 11080
    result = doctor("--json")
    assert result.exit_code == 1
    assert "install a driver" in json.loads(result.stdout)["faults"][0]
    softgpu.driver_version = 0  # CUDA's word for no driver at all
    assert doctor().exit_code == 0


def test_doctor_fails_and_names_the_bad_gpu(softgpu, two_gpus):
    softgpu.skip_kernel("decode", device=1)
    result = doctor()
    assert result.exit_code == 1
    assert "cuda:1 failed" in " ".join(result.output.split())
