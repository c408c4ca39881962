"""The algorithm, written once. Python runs it on tensors; numba compiles it for SIMD lanes."""
