deadlines: [[1, 0.5], [8, 1.0], [512, 20.0]]  # a batch, and milliseconds
calls: 200
races: [[10, 40], [4, 100], [8, 400]]  # and the moves of each
batch: 256
