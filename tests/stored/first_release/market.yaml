seed: 0
resume: null
solver:
  tol: 1.0e-08
  max_iterations: 2000
  method: auto
  backend: auto
  smoothing: 0.02
problem:
  name: network
  side: 4
experiment:
  name: market
  batch: 32
  steps: 3
  learning_rate: 0.1
  decay: 0.993
