name: merge
horizon: 20
dt: 0.1
