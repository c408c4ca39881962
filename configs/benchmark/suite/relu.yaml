widths: [32, 32]
horizon: 20
networks: 8
batch: 32  # random starts for each network
smoothing: [0.0, 1.0e-3, 1.0e-2]
