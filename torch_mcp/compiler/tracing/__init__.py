"""Recording users' functions as graphs, watching what they capture, and lifting corners."""
