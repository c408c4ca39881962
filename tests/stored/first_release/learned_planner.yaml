seed: 0
resume: null
solver:
  tol: 1.0e-08
  max_iterations: 2000
  method: auto
  backend: auto
  smoothing: 0.0
problem:
  name: merge
  horizon: 10
  dt: 0.1
experiment:
  name: learned_planner
  train_scenes: 64
  test_scenes: 64
  history: 6
  noise: 0.01
  hidden: 4
  batch: 16
  steps: 3
  learning_rate: 0.01
  decay: 0.998
