defaults:
  - convergence
