name: intersection
horizon: 20
dt: 0.15
