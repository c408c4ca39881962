"""Speed, memory and convergence, measured beside peers."""
