chains: [3000, 30000]
horizons: [10, 20, 200]
dense: [10, 100, 1000]
games: 100000
calls: 10000
