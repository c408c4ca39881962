"""From users' functions to graphs: recording them, watching what they capture, and lifting corners."""
