maros_meszaros: null  # a folder with the .mat files and optimal.csv
cutest: all  # or a list of names
seed: 0
starts: 32
rescalings: 8
batch: 256
games: [[10, true], [30, true], [50, true], [100, true], [50, false]]  # horizon, guess
qps: 1024
gradients: [[10, 1.0e-10], [10, 1.0e-4], [30, 1.0e-8], [30, 1.0e-4]]  # horizon, tol
