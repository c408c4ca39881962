"""Factorizations inside kernels, and the dense algebra that they share."""
