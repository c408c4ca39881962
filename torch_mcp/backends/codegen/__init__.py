"""A tape's instructions and routines in the kernel compiler's representation."""
