# @package _global_
defaults:
  - override /problem: highway

experiment:
  name: highway
  data: null  # a folder of CommonRoad scenarios
  windows: null  # a CSV file that fixes the split. Without one, the run makes and saves its own
  validation: null  # a list of training groups to test on, in place of the test's
  credit: "Tracks: NGSIM, US DOT. Map: © OpenStreetMap contributors. Scenario: TUM, CommonRoad."
  parts: [predict, react, plan, export]
  neighbours: 10
  hidden: 48
  batch: 4  # scenes
  steps: 4500
  game_steps: 1500  # the last ones. Before them the network trains alone
  learning_rate: 0.003
  decay: 0.9994
  weight_penalty: 5.0e-5  # on the sum of the squares of the weights
  players: 4  # in the planner's game, with the car that it drives
  episodes: 80
  moves: 16  # in each episode

solver:
  tol: 1.0e-5
