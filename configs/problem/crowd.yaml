name: crowd
horizon: 12
dt: 0.4
