name: crossing
horizon: 20
dt: 0.2
