# @package _global_
defaults:
  - override /problem: crowd

experiment:
  name: pedestrians
  data: null  # a folder of .txt, .csv or .tsv files
  columns: [frame, person, x, y]  # where a file has no header. Other names are passed over
  metres_per_unit: 1.0
  scenes:  # the files of each. Any other file is only trained on
    eth: [biwi_eth]
    hotel: [biwi_hotel]
    univ: [students001, students003]
    zara1: [crowds_zara01]
    zara2: [crowds_zara02]
  frames_per_step: null  # by default, the commonest in each file
  history: 8
  hidden: 64
  batch: 128
  steps: 1500
  game_steps: 150  # the last ones. Before them the network trains alone
  learning_rate: 0.005
  decay: 0.9975
