deadlines:  # a backend, a batch, and milliseconds
  - [simd, 1, 0.5]
  - [simd, 8, 1.0]
  - [simd, 512, 20.0]
  - [ldl, 64, 20.0]
  - [klu, 64, 20.0]
  - [dense, 2, 100.0]
calls: 100
races: [[10, 40], [4, 100], [8, 400]]  # and the moves of each
batch: 256
