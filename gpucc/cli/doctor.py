"""``gpucc doctor``."""

from __future__ import annotations

import os
import platform
from importlib import metadata
from typing import Annotated, Any, cast

import numpy as np
import typer

from gpucc import PolyDot, __version__, blas
from gpucc.benchmark.answers import BFLOAT16_FROM, FLOATS, narrow_types, product_error
from gpucc.cli.options import print_json
from gpucc.devices import CPU, cuda, get_device
from gpucc.devices.cuda import inventory, precision
from gpucc.devices.cuda.device import CudaDevice
from gpucc.errors import DeviceError

_CODE = PolyDot(2, 2)
_SHAPE = 37, 29, 41  # of the checked product: no block divides it


def doctor(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the text.")] = False,
) -> None:
    """Print versions, BLAS and devices, and check a coded product on each. Exits with 1 on a fault."""
    findings = diagnose(aloud=not as_json)
    if as_json:
        print_json(findings)
    if findings["faults"]:
        raise typer.Exit(1)


def diagnose(*, aloud: bool) -> dict[str, Any]:
    """The findings. ``aloud`` prints each as it is made."""
    say = typer.echo if aloud else lambda text: None
    versions = _host_versions() | inventory.versions()
    no_gpu = cuda.why_unavailable() or None
    descriptions = {"cpu": f"{platform.machine()}, {os.cpu_count()} cores"}
    descriptions |= {f"cuda:{index}": inventory.describe(index) for index in range(cuda.device_count())}
    for name, version in versions.items():
        say(f"{name:13}{version or 'not found'}")

    devices = []
    for name, description in descriptions.items():
        say(f"\n{name:13}{description}")  # before the check, which takes a while when it compiles kernels
        devices.append(device := {"name": name, "description": description, **_examine(name)})
        for dtype, error in device["errors"].items():
            say(f"{'':13}{dtype} check passed, with error {error:.0e}")
        for feature, state in device["features"].items():
            say(f"{'':13}{feature}: {state}")

    faults = [device["fault"] for device in devices if device["fault"]]
    if no_gpu and _should_have_a_gpu(no_gpu, versions):
        faults.append(no_gpu)
    elif no_gpu:
        say(f"\n{'no GPU':13}{no_gpu}")
    say("\n" + ("\n".join(f"fault: {fault}" for fault in faults) or "No fault found."))
    return {"versions": versions, "devices": devices, "no_gpu": no_gpu, "faults": faults}


def _host_versions() -> dict[str, str | None]:
    libraries = [f"{x['internal_api']} {x['version']}, {x['num_threads']} threads" for x in blas.describe()]
    return {
        "gpucc": __version__,
        "Python": f"{platform.python_version()} on {platform.system()}",
        "NumPy": np.__version__,
        # threadpoolctl does not see every BLAS; Apple's is one that it misses.
        "BLAS": "; ".join(libraries) or np.show_config("dicts")["Build Dependencies"]["blas"]["name"],
        **{name: _installed(name) for name in ("SciPy", "Numba", "Dask")},
    }


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _should_have_a_gpu(reason: str, versions: dict[str, str | None]) -> bool:
    """A machine without CuPy, a driver or a card is healthy. One whose CuPy or driver is broken is not."""
    if versions["CuPy"] is None:
        return "not installed" not in reason
    return versions["CUDA driver"] is not None and "cudaErrorNoDevice" not in reason


def _examine(name: str) -> dict[str, Any]:
    errors: dict[str, float] = {}
    features = {} if name == CPU.name else precision.describe()
    try:
        for dtype in FLOATS:
            errors[dtype.name] = product_error(name, dtype, _CODE, _SHAPE)
        if name != CPU.name:
            features["green contexts"] = _green_contexts(name)
            features["narrow types"] = _narrow_types(name)
    except Exception as error:  # whatever went wrong is the finding
        text = str(error) if str(error).startswith(name) else f"{name}: {type(error).__name__}: {error}"
        return {"errors": errors, "features": features, "fault": text}
    return {"errors": errors, "features": features, "fault": None}


def _green_contexts(name: str) -> str:
    """A GPU without them is healthy. One that has them must get a product on shares right."""
    try:
        card = cast(CudaDevice, get_device(name)).partitions()
    except DeviceError as lack:
        return f"no; {lack}"
    shares = [0.5, 0.5] if card.groups > 1 else [1.0]
    error = product_error(name, np.dtype(np.float32), _CODE, _SHAPE, shares)
    return f"yes, {card.groups} groups of {card.group_size} SMs; check passed, with error {error:.0e}"


def _narrow_types(name: str) -> str:
    """A card that is too old for bfloat16 is healthy, since its products are widened."""
    dtypes = narrow_types(name)
    for dtype in dtypes:
        get_device(name).prepare(dtype)
    passed = f"{', '.join(dtype.name for dtype in dtypes)} checks passed"
    if dtypes == inventory.narrow_types():
        return passed
    return f"{passed}; bfloat16 is widened, as tensor cores have it from sm_{BFLOAT16_FROM}"
