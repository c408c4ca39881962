sizes: [[32, 16, 1024], [128, 64, 256]]  # variables, inequalities, batch
corners: [[lasso, 8, 15, 1024], [lasso, 32, 48, 1024], [cone, 12, 6, 1024], [cone, 30, 40, 1024]]  # variables, rows, batch
peers: [moreau, qpth, proxsuite, cvxpylayers, piqp]
cvxpylayers_batch: 32
repeats: 5
solvers: [daqp, piqp]
solver_sizes: [[5, 3, 1024], [16, 16, 1024], [32, 16, 512], [50, 40, 256], [70, 70, 128], [100, 60, 64], [200, 200, 16], [500, 300, 8],
  [10, 40, 512], [32, 64, 256], [50, 200, 32], [100, 400, 8]]
maros_meszaros: null  # a folder of .mat files
