sizes: [[32, 16, 1024], [128, 64, 256]]  # variables, inequalities, batch
corners: [[lasso, 8, 15, 1024], [lasso, 32, 48, 1024], [cone, 12, 6, 1024], [cone, 30, 40, 1024]]  # variables, rows, batch
peers: [moreau, qpth, proxsuite, cvxpylayers, piqp]
cvxpylayers_batch: 32
repeats: 5
