"""Compiles CUDA source as CuPy would, but without a GPU."""

from typing import NamedTuple

# What cupy.RawModule adds to the caller's options, include paths aside.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Compiled(NamedTuple):
    log: str
    ptx: str
    cubin: bytes
    symbols: dict  # name expression -> mangled name


def missing():
    """Why NVRTC cannot be used here, or None."""
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except Exception as error:  # the loader's exception types differ between versions
        return f'NVRTC is unavailable ({error}); install "gpucc[test-cuda]"'
    return None


def compile_for(architecture, code, names, options):
    from cuda.bindings import nvrtc

    def checked(result):
        assert result[0] == nvrtc.nvrtcResult.NVRTC_SUCCESS, result[0]
        return result[-1]

    def fetch(what):
        data = bytes(checked(getattr(nvrtc, f"nvrtcGet{what}Size")(program)))
        checked(getattr(nvrtc, f"nvrtcGet{what}")(program, data))
        return data

    program = checked(nvrtc.nvrtcCreateProgram(code.encode("ascii"), b"kernels.cu", 0, [], []))
    try:
        for name in names:
            checked(nvrtc.nvrtcAddNameExpression(program, name.encode()))
        flags = [*options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [flag.encode() for flag in flags])
        log = fetch("ProgramLog").decode()
        assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
        symbols = {n: checked(nvrtc.nvrtcGetLoweredName(program, n.encode())).decode() for n in names}
        return Compiled(log, fetch("PTX").decode(), fetch("CUBIN"), symbols)
    finally:
        nvrtc.nvrtcDestroyProgram(program)
