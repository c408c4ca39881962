batch: 256
horizon: 20
limits: [null, 0.6]  # of the controls
repeats: 1
scenarios: [2, 4, 16, 64]
scenes: 6
starts: 2000
