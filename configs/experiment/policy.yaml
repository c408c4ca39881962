# @package _global_
defaults:
  - override /problem: cartpole

solver:
  tol: 1.0e-4
  smoothing: 0.01  # a force on its bound would have no gradient
  max_iterations: 40

experiment:
  name: policy
  seeds: 3
  environments: 32
  episode: 80
  rounds: 200
  moves: 10
  updates: 30
  batch: 128
  capacity: 40000
  hidden: 128
  learning_rate: 0.003
  discount: 0.95
  noise: 0.5
  test_every: 10
  test_environments: 64
