device: cuda
backends: [auto, cuda, cudss]

# Forward and backward, at the layer's default tolerance.
problems:  # a family, its horizon or number of variables, and the batch
  - [lane_game, 10, 1024]
  - [lane_game, 50, 1024]
  - [lane_game, 10, 32768]
  - [rigid_body, 25, 1024]
  - [quadrotor, 20, 1024]
  - [qp, 32, 1024]
  - [qp, 128, 1024]
peers: [qpax, qpth]
# The QPs run again at this tolerance, qpax's default, beside the peers. qpax keeps multipliers
# above 1.5e-8, and slacks here exceed 100. At 1e-6 or less it therefore runs to its last step.
peer_tol: 1.0e-5
compared: 128  # QPs of each batch whose errors are measured against an independent answer
repeats: 11  # after the first call
seconds: 0.5  # repeats stop once they have taken this long

# The paper's sweeps, forward only.
tol: 1.0e-4
batches: [64, 256, 1024, 4096]
sweep_batch: 1024
horizons: [10, 30, 50]
sizes: [32, 64, 128]
