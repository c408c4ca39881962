# @package _global_
defaults:
  - override /problem: circuit

experiment:
  name: racing
  track: [[0, 0], [3, -0.3], [6, 0], [8, 1.6], [7.4, 3.8], [5, 3.6], [3, 4.4], [1, 5.2], [-1.4, 4.2], [-1.8, 1.6]]
  half_width: 0.6
  time_limit: 0.02  # seconds for each plan of the last race
  moves: 100  # in that race
  batch: 8
  training_moves: 30
  steps: 40
  learning_rate: 0.15
  decay: 0.97
