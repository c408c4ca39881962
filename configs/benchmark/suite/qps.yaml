sizes: [[32, 16, 1024], [128, 64, 256]]  # variables, inequalities, batch
peers: [moreau, qpth, proxsuite, cvxpylayers, piqp]
cvxpylayers_batch: 32
repeats: 5
