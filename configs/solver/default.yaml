tol: 1.0e-8
max_iterations: 2000
method: auto
backend: auto
smoothing: 0.0
