"""The solver's loop in plain PyTorch, over a choice of linear solvers."""
