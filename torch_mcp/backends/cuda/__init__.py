"""The GPU: generated kernels through CuPy, and cuDSS."""
