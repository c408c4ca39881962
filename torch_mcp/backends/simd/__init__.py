"""Eight instances at a time, one in each SIMD lane, compiled by numba."""
