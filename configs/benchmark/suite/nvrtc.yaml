problems:  # a family of `suite=gpu`, and its size
  - [lane_game, 10]
  - [lane_game, 50]
  - [rigid_body, 25]
  - [quadrotor, 20]
  - [qp, 32]
  - [qp, 128]
