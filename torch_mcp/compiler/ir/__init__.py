"""Expressions, held as arrays and built a tensor at a time, and their derivatives."""
