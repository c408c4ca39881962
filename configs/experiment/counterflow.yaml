# @package _global_
defaults:
  - override /problem: corridor

experiment:
  name: counterflow
  data: null  # a folder of tracks in a corridor that runs along y
  columns: [person, frame, x, y, height]  # where a file has no header
  metres_per_unit: 0.01
  train: ["050", "090", "160"]  # each is a part of some file's name
  test: ["075", "120"]
  frames_per_step: 6
  frames_per_test: 16  # between the starts of two test windows
  history: 4
  neighbours: 10
  hidden: 64
  batch: 4  # windows
  steps: 4500
  game_steps: 600  # the last ones. Before them the network trains alone
  learning_rate: 0.004
  decay: 0.99935

solver:
  tol: 1.0e-6
