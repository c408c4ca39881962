"""The GPU: generated kernels through CuPy, and cuDSS. It has not run on GPU hardware."""
