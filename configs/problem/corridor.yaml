name: corridor
horizon: 8
dt: 0.375
