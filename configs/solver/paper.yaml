defaults:
  - default
  - _self_

method: homotopy
backend: klu
tol: 1.0e-4
