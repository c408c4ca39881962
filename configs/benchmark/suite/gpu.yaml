tol: 1.0e-4
batches: [64, 256, 1024, 4096]
sweep_batch: 1024
horizons: [10, 30, 50]
sizes: [32, 64, 128]
