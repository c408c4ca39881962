"""A tape's instructions and routines as LLVM code."""
