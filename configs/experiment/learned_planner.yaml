# @package _global_
defaults:
  - override /problem: merge

experiment:
  name: learned_planner
  train_scenes: 512
  test_scenes: 512
  history: 6
  noise: 0.01
  hidden: 64
  batch: 64
  steps: 1500
  learning_rate: 0.01
  decay: 0.998
