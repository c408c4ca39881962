"""A layer or a planner as C. Classes here are built in Python, and most methods are kernel code."""
