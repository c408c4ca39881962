maros_meszaros: null  # a folder with the .mat files and optimal.csv
seed: 0
starts: 32
rescalings: 8
batch: 256
games: [[10, true], [30, true], [50, true], [100, true], [50, false]]  # horizon, guess
qps: 1024
