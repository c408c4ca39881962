# @package _global_
defaults:
  - override /problem: merge

experiment:
  name: inverse_game
  pairs: 16  # of drivers, at each noise level
  scenes: 4  # in which each pair is seen
  noise: [0.0, 0.001, 0.01, 0.03, 0.1]
  every: 3  # positions are seen at every third step, and nothing else
  steps: 800
  learning_rate: 0.1
  decay: 0.994
