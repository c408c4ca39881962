"""A stand-in for CuPy, which builds a CUDA kernel with g++ and runs it in `emulator.cpp`."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from torch_mcp.backends.cuda import _launch

from . import fake_device

H100 = {
    "MultiProcessorCount": 132,
    "MaxSharedMemoryPerMultiprocessor": 228 << 10,
    "MaxSharedMemoryPerBlockOptin": 227 << 10,
    "MaxThreadsPerMultiProcessor": 2048,
    "ClockRate": 1_980_000,
    "SingleToDoublePrecisionPerfRatio": 2,
}
_CUDA = """
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
#define __launch_bounds__(threads, blocks)
#define __ldg(address) (*(address))
#define __longlong_as_double(bits) __builtin_bit_cast(double, bits)
#define threadIdx Index{thread_number()}
#define blockIdx Index{block_number()}
#define shared shared_memory()
#define Held() shared_memory()
struct Index { int x; };
struct uint4 { unsigned x, y, z, w; };
extern "C" {
#define ONE(name) double name(double) noexcept;
ONE(exp) ONE(expm1) ONE(log) ONE(log1p) ONE(sin) ONE(cos) ONE(tan) ONE(asin) ONE(acos) ONE(atan)
ONE(sinh) ONE(cosh) ONE(tanh) ONE(asinh) ONE(acosh) ONE(atanh) ONE(erf) ONE(sqrt) ONE(fabs)
ONE(floor) ONE(ceil) ONE(Estimate)
#define TWO(name) double name(double, double) noexcept;
TWO(pow) TWO(atan2) TWO(hypot) TWO(fmod)
double fma(double, double, double) noexcept;
__attribute__((const)) int thread_number();
__attribute__((const)) int block_number();
__attribute__((const)) double* shared_memory();
void __syncthreads();
void __syncwarp();
double __shfl_xor_sync(unsigned, double, int);
unsigned long long atomicAdd(unsigned long long*, unsigned long long);
long long NANOSECONDS();
}
"""
_ENTER = """
extern "C" __attribute__((no_sanitize("thread"))) void enter(long long* words) { %s; }
"""
_FOLDER = tempfile.TemporaryDirectory()


def compile_with(compiler, source, path, *flags):
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed")
    path.write_text(source)
    subprocess.run([compiler, *flags, path, "-o", path.with_suffix(".out")], check=True)
    return path.with_suffix(".out")


def on_the_host(source, path, *flags):
    flags += "-shared", "-fPIC", "-Wall", "-Werror", "-Wno-unknown-pragmas"
    return ctypes.CDLL(str(compile_with("g++", source, path.with_suffix(".cpp"), *flags)))


@functools.cache
def _emulator():
    if sys.platform != "linux":
        pytest.skip("the emulator needs Linux")
    source = Path(__file__).with_name("emulator.cpp").read_text()
    library = on_the_host(source, Path(_FOLDER.name) / "emulator", "-O2", "-U_FORTIFY_SOURCE")
    library.launch.restype = ctypes.c_char_p
    return library


@functools.cache
def _build(source, name):
    """Returns the library, and the types of the kernel's parameters."""
    declared = re.search(rf"__global__ .*?{name}\((.*?)\)", source)[1]
    kinds = [parameter.rpartition(" ")[0] for parameter in declared.split(", ") if parameter]
    call = f"{name}({', '.join(f'*({kind}*)(words + {k})' for k, kind in enumerate(kinds))})"
    text = _CUDA + source.replace("extern __shared__ double shared[];", "") + _ENTER % call
    path = Path(_FOLDER.name) / hashlib.sha256(text.encode()).hexdigest()[:16]
    hooks = "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0"
    flags = "-c", "-fPIC", "-w", "-fno-exceptions"
    built = compile_with("g++", text, path.with_suffix(".cpp"), *flags, *hooks)
    library = path.with_suffix(".so")
    subprocess.run(["g++", "-shared", built, _emulator()._name, "-o", library], check=True)
    return ctypes.CDLL(str(library)), kinds


def compile_for_a_gpu(source, *options):
    """Machine code, by default for an H100."""
    nvrtc = importlib.import_module("cuda.bindings.nvrtc")
    flags = [option.encode() for option in options or ["-arch=sm_90"]]
    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            log = bytes(nvrtc.nvrtcGetProgramLogSize(program)[1])
            nvrtc.nvrtcGetProgramLog(program, log)
            raise RuntimeError(log.decode())
        cubin = bytes(nvrtc.nvrtcGetCUBINSize(program)[1])
        nvrtc.nvrtcGetCUBIN(program, cubin)
        return cubin
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache
def check_with_nvrtc(source):
    """As far as PTX. Machine code takes ten times as long, and has a test of its own."""
    if importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.bindings"):
        compile_for_a_gpu(source, "-arch=compute_80", "--Ofast-compile=max")


class CuPy:
    """It lists its `launches`, and the `sources` that it has compiled."""

    def __init__(self, memory):
        self.memory, self.attributes, self.is_falling = memory, dict(H100), False
        self.launches, self.sources, self._stream = [], [], None
        stream = SimpleNamespace(from_external=self._from_external)
        self.cuda = SimpleNamespace(Stream=stream, Device=lambda index: _Device(self.attributes))

    @contextlib.contextmanager
    def _from_external(self, stream):
        version, self._stream = stream.__cuda_stream__()
        assert version == 0
        yield
        self._stream = None

    def RawKernel(self, source, name):
        return _RawKernel(self, source, name)


class _Device(contextlib.nullcontext):
    def __init__(self, attributes):
        super().__init__()
        self.attributes = attributes


class _RawKernel:
    __slots__ = "_cupy", "_source", "_name", "max_dynamic_shared_size_bytes"

    def __init__(self, cupy, source, name):
        self._cupy, self._source, self._name = cupy, source, name
        self.max_dynamic_shared_size_bytes = 48 << 10

    def compile(self):
        if "THREADS" in self._source:  # and so it is not the probe
            self._cupy.sources.append(self._source)
            check_with_nvrtc(self._source)

    def __call__(self, grid, block, arguments, shared_mem):
        cupy, (library, kinds) = self._cupy, _build(self._source, self._name)
        limit = cupy.attributes["MaxSharedMemoryPerBlockOptin"]
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= limit
        assert grid[0] > 0 and f"__launch_bounds__({block[0]}," in self._source
        for kind, x in zip(kinds, arguments, strict=True):
            assert type(x) is (float if kind == "double" else int)  # CuPy passes 64 bits for each
        words = b"".join(np.array(x).tobytes() for x in arguments)
        memory = np.array(cupy.memory.ranges(), np.uint64)
        sizes = *grid, *block, shared_mem, cupy.is_falling, memory.ctypes.data, len(memory)
        fault = _emulator().launch(library.enter, words, *map(ctypes.c_long, sizes))
        assert not fault, fault.decode()
        barriers = _emulator().barriers_passed()
        cupy.launches.append(
            SimpleNamespace(
                stream=cupy._stream, blocks=grid[0], threads=block[0], barriers=barriers
            )
        )


def _forget_devices():
    _launch.missing.cache_clear()
    _launch.properties.cache_clear()


@contextlib.contextmanager
def installed():
    """Yields the stand-in, whose `memory` is that for a device."""
    with fake_device.installed() as memory, pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", cupy := CuPy(memory))
        _forget_devices()
        try:
            yield cupy
        finally:
            _forget_devices()
