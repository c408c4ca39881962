"""The processor that kernels are compiled for, and the sizes that suit it."""

import os
from typing import NamedTuple

from llvmlite import binding

_LESSER = {"avx2": ("haswell", "+avx2,+fma"), "sse2": ("x86-64", "+sse2")}


class Target(NamedTuple):
    triple: str
    processor: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.triple.startswith("x86")


def _read_target() -> Target:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = binding.get_host_cpu_features().flatten()
    host = Target(binding.get_process_triple(), binding.get_host_cpu_name(), features)
    if not (name := os.environ.get("TORCH_MCP_CPU")):
        return host
    if name not in _LESSER or not host.has(name):
        raise ValueError(
            f"TORCH_MCP_CPU must name instructions that this processor has, out of "
            f"{', '.join(_LESSER)}; got {name!r}. Unset it to use them all."
        )
    return Target(host.triple, *_LESSER[name])


TARGET = _read_target()
HAS_AVX512 = TARGET.has("avx512f")
# Four lanes are two registers of Arm or SSE2. Eight would spill those, and double the memory.
WIDTH = 8 if HAS_AVX512 else 4
ROW_BYTES = 8 * WIDTH
# The rows of a tile of sums that stays in registers. AVX-512's hold 32 rows, and others' 16.
TILE = 4 if HAS_AVX512 else 3
