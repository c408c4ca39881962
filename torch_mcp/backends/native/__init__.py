"""The solver as machine code: its types, its workspace, and the kernels' cache."""
