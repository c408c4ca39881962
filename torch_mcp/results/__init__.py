"""What a solve returns: the solution, and how each instance ended."""
