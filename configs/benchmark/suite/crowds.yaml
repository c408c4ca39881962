agents: [100, 1000, 10000]
# Each with a factor on the costs of being near. From about 0.3 they are not convex.
kinds: [[costs, 0.1], [costs, 1.0], [costs and bounds, 1.0], [constraints, 1.0]]
seeds: 5
scenes: 256
scene_sizes: [2, 4, 6, 8]
