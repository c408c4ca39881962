# @package _global_
defaults:
  - override /problem: intersection

experiment:
  name: intersection
  scenes: 256
