"""What happens at a solution: Newton's method on the active set, curvature, and derivatives."""
