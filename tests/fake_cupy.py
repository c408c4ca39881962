"""A stand-in for CuPy. It builds a kernel's CUDA branch with g++, with a thread for each worker."""

import contextlib
import ctypes
import re
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

_CUDA = """
#include <barrier>
#include <math.h>
#include <thread>
#include <vector>
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads)
struct Index { long long x, y; };
static thread_local Index blockIdx, blockDim, threadIdx;
static thread_local std::barrier<>* meeting;
static void __syncthreads() { meeting->arrive_and_wait(); }
"""
_LAUNCH = """
extern "C" void launch(long long blocks, long long width, long long workers, long long* words) {
  std::barrier<> barrier(workers);
  std::vector<std::thread> threads;
  for (long long y = 0; y < workers; ++y) threads.emplace_back([&, y] {
    meeting = &barrier, blockDim = {width, workers};
    for (long long k = 0; k < blocks * width; ++k) {
      if (k > words[0] && k < blocks * width - 1) continue;  // two idle threads are enough
      blockIdx = {k / width, 0}, threadIdx = {k %% width, y};
      %s;
    }
  });
  for (auto& thread : threads) thread.join();
}
"""


def compile_with(compiler, source, path, *flags):
    if shutil.which(compiler) is None:
        pytest.skip(f"{compiler} is not installed")
    path.write_text(source)
    subprocess.run([compiler, *flags, path, "-o", path.with_suffix(".out")], check=True)
    return path.with_suffix(".out")


def on_the_host(source, path, *flags):
    flags += "-shared", "-fPIC", "-Wall", "-Werror", "-Wno-unknown-pragmas"
    return ctypes.CDLL(str(compile_with("g++", source, path.with_suffix(".cpp"), *flags)))


class CuPy:
    """`streams` has the stream of each launch, and `sources` what was compiled."""

    def __init__(self, folder):
        self.folder, self.streams, self.sources, self._current = folder, [], [], None
        stream = SimpleNamespace(from_external=self._from_external)
        self.cuda = SimpleNamespace(Stream=stream, Device=contextlib.nullcontext)

    @contextlib.contextmanager
    def _from_external(self, stream):
        version, self._current = stream.__cuda_stream__()
        assert version == 0
        yield
        self._current = None

    def RawKernel(self, source, name):
        declared = re.search(rf"__global__ .*? {name}\((.*?)\)", source)[1].split(", ")
        casts = (f"({d.rpartition(' ')[0]})words[{i}]" for i, d in enumerate(declared))
        text = _CUDA + source + _LAUNCH % f"{name}({', '.join(casts)})"
        self.sources.append(source)
        library = on_the_host(text, self.folder / f"k{len(self.sources)}", "-std=c++20", "-pthread")

        def launch(grid, block, arguments):
            assert all(isinstance(a, np.int64 | np.uint64) for a in arguments)
            assert len(arguments) == len(declared) and grid[0] > 0
            self.streams.append(self._current)
            words = (ctypes.c_int64 * len(arguments))(*map(int, arguments))
            library.launch(*map(ctypes.c_int64, (*grid, *block)), words)

        launch.compile = lambda: None
        return launch
