"""Compiles the C++ sources into libcuda.so.1 and libcublas.so.13, in the checkout's build/ folder."""

import fcntl
import hashlib
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

SOURCES = Path(__file__).parent
BUILD = SOURCES.parents[1] / "build" / "softgpu"
_FLAGS = ("-std=c++20", "-O2", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-fno-semantic-interposition")
_FOLDER_FLAGS = {
    "ptx": ("-frounding-math", "-ffp-contract=off"),
    "blas": ("-O3", "-fcx-limited-range"),
}
_PACKAGES = (
    "cupy-cuda13x",
    "nvidia-cuda-nvrtc",
    "nvidia-cuda-runtime",
    "nvidia-cuda-crt",
    "nvidia-cuda-cccl",
)


def missing():
    """Why the software GPU cannot run here, or None."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "the software GPU needs Linux on x86-64"
    for tool in ("g++", "nm"):
        if not shutil.which(tool):
            return f"{tool} is not installed"
    for package in _PACKAGES:
        try:
            metadata.version(package)
        except metadata.PackageNotFoundError:
            return f'{package} is not installed; install "gpucc[test-cuda]"'
    version = metadata.version("cupy-cuda13x")
    if tuple(map(int, version.split(".")[:2])) >= (14, 3):
        return f'the software GPU cannot run under CuPy {version}; install "gpucc[test-cuda]"'
    return None


def cupy_extension(pattern):
    """The path of one of CuPy's compiled modules, found without importing CuPy."""
    (folder,) = importlib.util.find_spec("cupy_backends").submodule_search_locations
    return next(Path(folder).glob(f"cuda/{pattern}.*.so"))


def libraries():
    """The folder that holds the libraries, which are built if the sources have changed."""
    include = metadata.distribution("nvidia-cuda-runtime").locate_file("nvidia/cu13/include")
    flags = (*_FLAGS, *_processor_flags(), f"-I{SOURCES}", f"-I{include}")
    cupy, *headers = map(metadata.version, _PACKAGES)  # another CuPy needs only another link
    common = _digest(flags, _FOLDER_FLAGS, headers, *_read("*/*.h"))
    folder = BUILD / _digest(common, cupy, *_read("*/*.cc"), *_read("build.py"))
    if not folder.exists():
        (BUILD / "objects").mkdir(parents=True, exist_ok=True)
        with open(BUILD / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # several test processes may start at once
            if not folder.exists():
                print(f"compiling the software GPU into {BUILD}", file=sys.stderr)
                with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
                    objects = pool.map(lambda source: _compile(source, flags, common), SOURCES.glob("*/*.cc"))
                _link(list(objects), folder)
    return folder


def _processor_flags():
    return ("-mavx2", "-mfma") if {"avx2", "fma"} <= set(Path("/proc/cpuinfo").read_text().split()) else ()


def _read(pattern):
    return [path.read_bytes() for path in sorted(SOURCES.glob(pattern))]


def _digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _compile(source, flags, common):
    target = BUILD / "objects" / f"{source.stem}-{_digest(common, source.read_bytes())}.o"
    if not target.exists():
        partial = target.with_suffix(".partial")
        _run("g++", *flags, *_FOLDER_FLAGS.get(source.parent.name, ()), "-c", source, "-o", partial)
        partial.rename(target)
    return target


def _link(objects, folder):
    partial = folder.with_suffix(".partial")
    partial.mkdir(exist_ok=True)
    driver, cublas = partial / "libcuda.so.1", partial / "libcublas.so.13"
    (entry_points,) = (path for path in objects if path.name.startswith("cublas-"))
    rest = [path for path in objects if path != entry_points]
    _run("g++", "-shared", "-Wl,-Bsymbolic", f"-Wl,-soname,{driver.name}", *rest, "-o", driver)

    # CuPy's module loads only if every cuBLAS function that it names exists, with this symbol version.
    wanted = {name for name in _symbols("-Du", cupy_extension("libs/cublas")) if name.startswith("cublas")}
    absent = wanted - _symbols("--defined-only", entry_points)
    versions = partial / "versions"
    versions.write_text(f"{cublas.name} {{ global: cublas*; local: *; }};\n")
    _run(
        *("g++", "-shared", f"-Wl,-soname,{cublas.name}", f"-Wl,--version-script={versions}"),
        *(f"-Wl,--defsym={name}=softgpu_cublas_not_supported" for name in sorted(absent)),
        *(entry_points, driver, "-o", cublas),
    )
    # CuPy also loads this one, and calls nothing in it.
    _run(
        "g++",
        "-shared",
        "-Wl,-soname,libcublasLt.so.13",
        "-xc",
        "/dev/null",
        "-o",
        partial / "libcublasLt.so.13",
    )
    partial.rename(folder)


def _symbols(option, path):
    return {line.split()[-1].partition("@")[0] for line in _run("nm", option, path).splitlines()}


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"building the software GPU failed:\n{done.stderr}")
    return done.stdout
