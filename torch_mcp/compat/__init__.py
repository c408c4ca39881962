"""What we need of PyTorch beyond its public, stable interfaces."""
