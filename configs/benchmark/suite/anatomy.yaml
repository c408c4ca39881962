horizons: [10, 50]
sizes: [[32, 16], [128, 64]]
