defaults:
  - _self_
  - solver: default
  - problem: merge
  - experiment: lane_change

seed: 0
device: cpu  # or cuda, or the like of cuda:1
resume: null  # a checkpoint.pt, or the run folder that holds one

hydra:
  run:
    dir: outputs/${experiment.name}/${now:%Y-%m-%d_%H-%M-%S-%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S}
