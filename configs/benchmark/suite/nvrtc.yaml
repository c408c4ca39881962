horizons: [10, 50, 200]
tasks: [cartpole, quadrotor, race_car, network_64]
