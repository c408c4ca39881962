tasks: [cartpole, swing_up, quadrotor, race_car, network_16, network_64]
batch: 256
peer_batch: 24
compile: true  # Fatrop's functions, with gcc
repeats: 5
widths: [32, 256]
learned_batch: 16
horizon_factors: [1, 10]
latency_races: 8
latency_moves: 60
