flags: [-O2, -march=native]  # of gcc
compile: true  # Fatrop's functions, with gcc
tasks: [cartpole, swing_up, quadrotor, race_car, network_16]
instances: 24
repeats: 5
races: 8
moves: 60
longer: [lane game, cartpole, quadrotor]  # also built at ten times the horizon
