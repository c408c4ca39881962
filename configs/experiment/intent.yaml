# @package _global_
defaults:
  - override /problem: crossing

experiment:
  name: intent
  branch_at: 6  # steps, after which the driver knows what the pedestrian does
  train_scenes: 256
  test_scenes: 128
  noise: 0.02  # on the recorded controls
  batch: 32
  steps: 150
  learning_rate: 0.2
  decay: 0.985
