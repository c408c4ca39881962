batches: [1, 8]
sizes: [4, 16, 64, 128, 300]
