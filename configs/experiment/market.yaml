# @package _global_
defaults:
  - override /problem: network

experiment:
  name: market
  batch: 32
  steps: 300
  learning_rate: 0.1
  decay: 0.993

solver:
  smoothing: 0.02  # without it, a road that nobody uses gives its toll no gradient
