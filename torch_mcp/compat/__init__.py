"""What we need of PyTorch and numba beyond their public, stable interfaces."""
