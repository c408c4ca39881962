"""The kernel compiler: from the solver's Python to one typed representation, and on to C or CUDA."""
