defaults:
  - suite: games
  - _self_

hydra:
  run:
    dir: outputs/benchmarks/${hydra.runtime.choices.suite}/${now:%Y-%m-%d_%H-%M-%S}
