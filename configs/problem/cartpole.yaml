name: cartpole
horizon: 5
dt: 0.1
