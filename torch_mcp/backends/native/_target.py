"""The processor that kernels are compiled for, and the sizes that suit it."""

import os
from typing import NamedTuple

from llvmlite import binding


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
    """`TORCH_MCP_CPU` names another processor and its features, as "haswell,+avx2,+fma" does."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if chosen := os.environ.get("TORCH_MCP_CPU"):
        processor, _, features = chosen.partition(",")
    else:
        processor = binding.get_host_cpu_name()
        features = binding.get_host_cpu_features().flatten()
    return Target(binding.get_process_triple(), processor, features)


TARGET = _read_target()
HAS_AVX512 = TARGET.has("avx512f")
# Four lanes are two registers of Arm or SSE2. Eight would spill those, and double the memory.
WIDTH = 8 if HAS_AVX512 else 4
ROW_BYTES = 8 * WIDTH
# The rows of a tile of sums that stays in registers. AVX-512's hold 32 rows, and others' 16.
TILE = 4 if HAS_AVX512 else 3
