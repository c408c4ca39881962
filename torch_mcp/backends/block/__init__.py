"""The solver's workspace for the kernel compiler: one instance at a time, in loops that a block of
threads can share. Classes here are built in Python, and their other methods are kernel code.
"""
