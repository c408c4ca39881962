"""The algorithm, written once. Python runs it on tensors, and it compiles for lanes or a GPU."""
