horizons: [10, 50]
sizes: [[32, 16], [128, 64]]
tasks: [cartpole, quadrotor, race_car, network_16, network_64]
