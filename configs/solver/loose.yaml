defaults:
  - default
  - _self_

tol: 1.0e-4
