name: circuit
horizon: 15
dt: 0.1
