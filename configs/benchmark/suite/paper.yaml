tol: 1.0e-4
batch: 1024
thread_batch: 8192
singles: 128
batches: [1, 64, 4096]
sweep_batch: 256
horizons: [10, 30, 50]
sizes: [32, 64, 128]
