"""Other solvers, behind small adapters."""
