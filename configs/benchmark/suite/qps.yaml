sizes: [[32, 16, 1024], [128, 64, 256]]  # variables, inequalities, batch
corners: [[lasso, 8, 15, 1024], [lasso, 32, 48, 1024], [cone, 12, 6, 1024], [cone, 30, 40, 1024]]  # variables, rows, batch
peers: [moreau, qpth, proxsuite, cvxpylayers, piqp]
cvxpylayers_batch: 32
repeats: 5
solvers: [daqp, piqp]
solver_sizes: [[4, 4, 1024], [16, 16, 1024], [32, 16, 512], [32, 64, 256], [64, 32, 128], [128, 64, 64], [256, 128, 16], [512, 256, 8]]
maros_meszaros: null  # a folder of .mat files
