# @package _global_
defaults:
  - override /problem: merge

experiment:
  name: lane_change
  scenes: 256
  steps: 100
  timed_scenes: 10
