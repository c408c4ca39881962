"""F and its Jacobian inside kernels."""
