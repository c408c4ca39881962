"""The kernel compiler: from the solver's Python to one typed representation, then C or CUDA."""
