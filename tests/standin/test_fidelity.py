"""The stand-in offers nothing that the real CuPy wheel lacks, and its routines agree with NumPy's."""

import ast
import contextlib
import ctypes
import functools
import importlib
import importlib.util
import inspect
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from tests.kernels import emulator, nvrtc
from tests.kernels.tools import require
from tests.standin import installed
from tests.standin.machine import ERRORS
from tests.standin.namespace import CONTENTS, MODULES
from tests.standin.routines import ufunc


def load_cublas_binding(cupy, folder):
    """CuPy's binding needs a libcublas to link with. To read its signatures an empty one will do."""
    with contextlib.suppress(ImportError):
        return cupy.cuda.cublas
    name = f"libcublas.so.{cupy.cuda.driver.get_build_version() // 1000}"
    (folder / "versions").write_text(f"{name} {{}};")
    link = f"-Wl,-soname,{name},--version-script=versions"
    subprocess.run(["g++", "-shared", "-x", "c++", os.devnull, link, "-o", name], cwd=folder, check=True)
    ctypes.CDLL(folder / name)
    flags = sys.getdlopenflags()
    sys.setdlopenflags(os.RTLD_LAZY)
    try:
        return importlib.import_module("cupy_backends.cuda.libs.cublas")
    finally:
        sys.setdlopenflags(flags)


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    require(emulator.missing())
    require(None if importlib.util.find_spec("cupy") else 'CuPy is not installed; install "gpucc[test-cuda]"')
    import cupy
    import cupyx

    assert cupy is not MODULES["cupy"]
    assert load_cublas_binding(cupy, tmp_path_factory.mktemp("cublas")) is cupy.cuda.cublas
    roots = {"cupy": cupy, "cupyx": cupyx}
    return lambda path: functools.reduce(getattr, path.split(".")[1:], roots[path.split(".")[0]])


def parameters(function):
    """``(name, keyword only, default)`` for each, from the signature or a Cython docstring's first line."""
    try:
        found = inspect.signature(function).parameters.values()
        if not (isinstance(function, type) and any(p.kind is p.VAR_POSITIONAL for p in found)):
            prefix = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
            return [(prefix.get(p.kind, "") + p.name, p.kind is p.KEYWORD_ONLY, p.default) for p in found]
    except ValueError:
        pass
    listed = re.match(r"[\w.]+\((.*?)\)( ->.*)?$", function.__doc__.strip().splitlines()[0])[1]
    result, keyword_only = [], function.__name__ == "RawModule"  # its docstring misplaces the star
    for part in filter(None, listed.split(", ")):
        name, _, default = part.partition("=")
        if name != "*":
            value = eval(default) if default == "float" else ast.literal_eval(default or "...")
            result.append((name.split()[-1], keyword_only, value if default else inspect.Parameter.empty))
        keyword_only |= name.startswith("*")
    return result


def assert_accepted(path, ours, theirs):
    """Whatever call ours accepts, theirs does, with the same meaning."""
    ours, theirs = parameters(ours), parameters(theirs)
    positional = [p for p in ours if not p[1]]
    if theirs and theirs[0][0] == "*args":
        theirs = positional + theirs[1:]
    assert positional == [p for p in theirs if not p[1]][: len(positional)], path
    defaults = {name: default for name, _, default in theirs}
    for name, _, default in ours:
        assert defaults.get(name, "absent") == default, f"{path}: {name}"
    required = {name for name, _, default in theirs if default is inspect.Parameter.empty and name[0] != "*"}
    assert required <= {name for name, _, _ in ours}, path


def exported():
    for module, contents in CONTENTS.items():
        for name, value in contents.items():
            if getattr(np, name, None) is not value and name != "__version__":
                yield f"{module}.{name}", value


def test_every_constant_has_the_real_value(real):
    constants = {path: value for path, value in exported() if isinstance(value, int)}
    assert len(constants) > 10
    assert constants == {path: real(path) for path in constants}
    assert real("cupy.__version__").split(".")[0] >= MODULES["cupy"].__version__.split(".")[0]


def test_errors_read_as_the_real_ones_do(real):
    assert {status: str(real("cupy.cuda.runtime.CUDARuntimeError")(status)) for status in ERRORS} == ERRORS
    assert str(real("cupy.cuda.cublas.CUBLASError")(3)) == "CUBLAS_STATUS_ALLOC_FAILED"
    assert issubclass(real("cupy.cuda.memory.OutOfMemoryError"), MemoryError)


def test_the_default_allocator_can_be_recognised(real):
    assert real("cupy.cuda.get_allocator")() == real("cupy.get_default_memory_pool")().malloc


def test_the_kernels_are_compiled_with_the_options_that_cupy_adds(real):
    source = inspect.getsource(real("cupy.cuda.compiler"))
    assert all(f"options += ('{option}',)" in source for option in nvrtc.CUPY_OPTIONS)


def test_every_function_and_class_takes_what_the_real_one_takes(real):
    for path, ours in exported():
        if isinstance(ours, ufunc):
            assert (real(path).nin, real(path).nout) == (ours._numpy.nin, ours._numpy.nout), path
        elif callable(ours):
            assert_accepted(path, ours, real(path))


def test_every_method_and_property_exists_on_the_real_class(real):
    classes = {path: ours for path, ours in exported() if isinstance(ours, type)}
    classes["cupy.cuda.MemoryPool"] = type(MODULES["cupy"].get_default_memory_pool())
    for path, ours in classes.items():
        for name, member in vars(ours).items():
            if name.startswith("_") and not (name.endswith("__") and inspect.isfunction(member)):
                continue
            if name != "__del__":
                theirs = getattr(real(path), name)
                if inspect.isfunction(member) and not name.startswith("_"):
                    ours_listed, theirs_listed = parameters(member)[1:], parameters(theirs)[1:]
                    assert ours_listed == theirs_listed[: len(ours_listed)], f"{path}.{name}"


EXPRESSIONS = [
    "x @ x.transpose(0, 2, 1)",
    "xp.matmul(x[0, :, ::-2], x[:, :3, :3])",
    "x[0, 0] @ x[0, 1]",
    "x[0] @ x[1, 0]",
    "x[0, :, 0] @ x",
    "xp.rint(x * 7.5).astype('i8') << np.int64(3) >> 1 & 21",
    "1 - abs(x).max(axis=1, keepdims=True) / x.sum()",
    "x.transpose(2, 0, 1).reshape(5, -1)",
    "xp.moveaxis(x, 0, 2).copy(order='K')",
    "x[:, [2, 0], 1:][..., xp.asarray([0, 0, 3])]",
    "x[x > 0]",
    "xp.concatenate([x, xp.broadcast_to(x[:1, :1], (2, 1, 5))], axis=1)",
    "xp.where(xp.isfinite(x / 0), x, 2)",
    "(x * 1j).conj().imag.view('u8')",
    "xp.zeros((0, 3), 'f2') @ xp.ones((3, 2), '?')",
]


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_routines_agree_with_numpy(expression):
    x = np.random.default_rng(0).standard_normal((2, 3, 5))
    with np.errstate(all="ignore"):
        expected = eval(expression, {"np": np, "xp": np, "x": x})
    with installed(expression):
        import cupy

        result = eval(expression, {"np": np, "xp": cupy, "x": cupy.asarray(x)})
        assert isinstance(result, cupy.ndarray)
        np.testing.assert_allclose(result.get(), expected, rtol=1e-14, strict=True)
