name: highway
horizon: 6
dt: 0.5
