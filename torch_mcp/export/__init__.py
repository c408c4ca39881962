"""A layer or a planner as C. Classes here are built in Python, and their methods are kernel code."""
